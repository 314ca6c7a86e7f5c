"""The solver's forms with the sign of one term flipped, made from their source so that no term is left out.

They are the forms in two dimensions. A summand counts once for each choice of axes that reaches it.
"""

import ast
import inspect
from copy import copy
from functools import cache

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

from vi_heston.engines.fem.formulation import binding, forms, vocabulary
from vi_heston.engines.fem.formulation.symbols import Element, UflSymbols, symbols
from vi_heston.engines.fem.mesh import patches
from vi_heston.engines.fem.stencil import assembly, polynomial

FORMS = ("pricing_form", "transport_form")
PARTS = ("_second_order", "_first_order", *FORMS)
ZERO_IN_TWO_DIMENSIONS = ("s.discount", "named[f'level_{i}']")


def _is_sum(node):
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _holds_other_terms(node):
    names = (*PARTS, "by_parts", "diffusion", "transport")
    return any(_is_sum(n) or getattr(n, "id", None) in names for n in ast.walk(node))


def _summands(part):
    """Each innermost summand. A branch beside a sum is one term, and so is a function without a sum."""
    sides = [side for node in ast.walk(part) if _is_sum(node) for side in (node.left, node.right)]
    sides += [node.body for node in ast.walk(part) if isinstance(node, ast.IfExp) and _is_sum(node.orelse)]
    return [
        term
        for term in sides or part.body[-1].value.args
        if not (_holds_other_terms(term) or ast.unparse(term) in ZERO_IN_TWO_DIMENSIONS)
    ]


def _signed_source(part, name, axes):
    """The source of a part, with each term times `sign(s, the term's name)`."""
    terms = _summands(part)

    class Signed(ast.NodeTransformer):
        def visit(self, node):
            if node not in terms:
                return self.generic_visit(node)
            text = ast.unparse(node)
            label = f"{name!r} + str([{', '.join(axes)}] or '') + {': ' + text!r}"
            return ast.parse(f"sign(s, {label}) * ({text})", mode="eval").body

    return ast.unparse(Signed().visit(part))


def _constants(s):
    names = vocabulary.constant_names(2)
    if isinstance(s, UflSymbols):
        return dict(zip(names, s.constants, strict=True))
    return {name: polynomial.Polynomial({((name, ()),): 1.0}) for name in names}


def _signed_forms(sign):
    """The forms by name, with each of their terms and of the weight's span and slope multiplied by its `sign`."""
    namespace = {**vars(forms), "sign": sign}
    for part in ast.parse(inspect.getsource(forms)).body:
        if getattr(part, "name", None) in PARTS:
            exec(_signed_source(part, part.name, [axis.arg for axis in part.args.args[1:]]), namespace)
    of_weight = {
        name: _signed_source(node.value, name, ["i"])
        for node in ast.walk(ast.parse(inspect.getsource(vocabulary)))
        if isinstance(node, ast.Assign)
        and (name := getattr(node.targets[0], "attr", None)) in ("span", "slope")
    }

    def with_signed_weight(s):
        scope = {"s": s, "self": s, "sign": sign, "named": _constants(s)}
        scope |= {"factors": [1], "coordinates": {1: s.y}}
        signed = copy(s)
        for name, source in of_weight.items():
            setattr(signed, name, eval(source, scope))
        return signed

    return {name: lambda s, form=namespace[name]: form(with_signed_weight(s)) for name in FORMS}


def _terms():
    found = {}
    for form in _signed_forms(lambda s, name: found.setdefault(name, 1.0)).values():
        polynomial.expanded.__wrapped__(form, 2)
    return list(found)


TERMS = _terms()
ZERO_FOR_HESTON = [term for term in TERMS if "s.d(i, k_over_span)" in term]
"""The derivatives of the covariances: two along the spot, and the last along the variance."""


@cache
def _with_signs():
    """The forms with each term multiplied by its own constant, so that one compilation serves every flip."""
    signs = {"UFL": ufl.Constant(symbols(Element()).mesh, shape=(len(TERMS),))}

    def sign(s, name):
        return signs["UFL" if isinstance(s, UflSymbols) else "numbers"][TERMS.index(name)]

    return _signed_forms(sign), signs


def flip(monkeypatch, term):
    """From here on the solver assembles that term with the wrong sign. With None, every sign is right."""
    assert term is None or term in TERMS, term
    (signed, signs), create_form = _with_signs(), binding.fem.create_form
    numbers = [-1.0 if name == term else 1.0 for name in TERMS]

    def with_signs(compiled, spaces, mesh, subdomains, coefficients, constants):
        constants = {**constants, signs["UFL"]: binding.fem.Constant(mesh, np.array(numbers))}
        return create_form(compiled, spaces, mesh, subdomains, coefficients, constants)

    monkeypatch.setattr(binding.fem, "create_form", with_signs)
    monkeypatch.setattr(patches, "_assemblers", type(patches._assemblers)())
    monkeypatch.setitem(signs, "numbers", numbers)
    for name in ("expanded", "_integrands", "_plan"):
        monkeypatch.setattr(assembly, name, cache(getattr(assembly, name).__wrapped__))
    for name, form in signed.items():
        monkeypatch.setattr(forms, name, form)
