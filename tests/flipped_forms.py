"""The solver's forms with the sign of one term flipped, made from their source so that no term is left out."""

import ast
import inspect
from functools import cache

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

from vi_heston.engines.fem.formulation import binding, forms
from vi_heston.engines.fem.formulation.symbols import Element, Symbols, symbols
from vi_heston.engines.fem.mesh import patches
from vi_heston.engines.fem.stencil import assembly, polynomial

SOURCE = inspect.getsource(forms)
PARTS = ("_diffusion", "_spot_drift", "_variance_drift", "pricing_form", "transport_form")


def _is_sum(node):
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _holds_other_terms(node):
    return any(
        _is_sum(n) or getattr(n, "id", None) in (*PARTS, "by_parts", "in_x", "in_y") for n in ast.walk(node)
    )


def _terms(tree):
    """Each innermost summand, by its function and its text. A function without a sum is one term."""
    for function in (node for node in tree.body if getattr(node, "name", None) in PARTS):
        summands = [side for node in ast.walk(function) if _is_sum(node) for side in (node.left, node.right)]
        for term in summands or function.body[-1].value.args:
            if not _holds_other_terms(term):
                yield f"{function.name}: {ast.unparse(term)}", term


TERMS = [name for name, _ in _terms(ast.parse(SOURCE))]


@cache
def _with_signs():
    """The forms with each term multiplied by its own constant, so that one compilation serves every flip."""
    tree = ast.parse(SOURCE)
    places = {term: place for place, (_, term) in enumerate(_terms(tree))}

    class Signed(ast.NodeTransformer):
        def visit(self, node):
            if node not in places:
                return self.generic_visit(node)
            return ast.parse(f"signs_for(s)[{places[node]}] * ({ast.unparse(node)})", mode="eval").body

    tree.body = [Signed().visit(node) for node in tree.body if getattr(node, "name", None) in PARTS]
    mesh = symbols(Element()).mesh
    namespace = {
        **vars(forms),
        "Symbols": Symbols,
        "Expression": object,
        "SIGNS": ufl.Constant(mesh, shape=(len(TERMS),)),
    }
    namespace["signs_for"] = lambda s: namespace["SIGNS" if isinstance(s, Symbols) else "NUMBERS"]
    exec(ast.unparse(tree), namespace)
    return namespace


def flip(monkeypatch, term):
    """From here on the solver assembles that term with the wrong sign. With None, every sign is right."""
    signed, create_form = _with_signs(), binding.fem.create_form
    signs = np.array([-1.0 if name == term else 1.0 for name in TERMS])

    def with_signs(compiled, spaces, mesh, subdomains, coefficients, constants):
        constants = {**constants, signed["SIGNS"]: binding.fem.Constant(mesh, signs)}
        return create_form(compiled, spaces, mesh, subdomains, coefficients, constants)

    monkeypatch.setattr(binding.fem, "create_form", with_signs)
    monkeypatch.setattr(patches, "_assemblers", type(patches._assemblers)())
    monkeypatch.setitem(signed, "NUMBERS", signs.tolist())
    monkeypatch.setattr(assembly, "expanded", cache(polynomial.expanded.__wrapped__))
    for name in ("pricing_form", "transport_form"):
        monkeypatch.setattr(forms, name, signed[name])
