"""The forms' matrices on a tensor grid, as short sums of Kronecker products. They are DOLFINx's to rounding.

    matrix = the sum over the terms t of X_t (x) F_t

X_t is tridiagonal along the spot, and F_t is a stencil over the factors alone. Heston's model has three terms. So no
stencil is stored for each node, and a generator that varies in time costs little.

A form is linear in the model's coefficients. Its integrals are taken once along each axis, against each node's hat
function in a coefficient's place. A coefficient that depends on the spot is first separated into products.
"""

from collections import defaultdict
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.forms import Form
from vi_heston.engines.fem.formulation.generator import Coefficients, Generator
from vi_heston.engines.fem.stencil import integrals
from vi_heston.engines.fem.stencil.polynomial import Integrand, Term, expanded
from vi_heston.engines.fem.stencil.separation import separated
from vi_heston.engines.fem.stencil.subdomain import Subdomain, three_axes

# Where the grid has no second factor, its one plane is coupled to itself alone.
_ONE_PLANE = np.zeros((1, 3, 3, 1))
_ONE_PLANE[0, 1, 1] = 1

type _Part = tuple[str | None, bool]
"""One product in a coefficient: the coefficient's name, and whether the product depends on the spot."""


class KroneckerTerms(NamedTuple):
    """The terms of several matrices, which share their X_t. Both arrays cover a subdomain's ghosted nodes."""

    along: Array
    """X, indexed [column, term, neighbouring column]."""
    across: Array
    """F, indexed [matrix, term, neighbouring plane, neighbouring node, place in a column]."""


class _Plan(NamedTuple):
    """Each X_t and each F_t as a sum of integrals. A row of a table says what to add, and where."""

    terms: int
    along: Array
    """Rows of (term, part, integrand in spot)."""
    along_sources: list[Term | None]
    across: Array
    """Rows of (matrix, term, part, integrand in the second factor, integrand in the variance)."""
    across_sources: list[Term | None]
    """For each row, the form's term whose factor and constants multiply it."""


@cache
def _integrands(forms: tuple[Form, ...], dimension: int) -> list[tuple[list[Integrand], Array]]:
    """For each axis, list the integrands that the forms have, and tabulate them. The first is that of the mass."""
    terms = [term for form in forms for term in expanded(form, dimension)]
    lists = [
        list(dict.fromkeys([Integrand(), *(t.integrands[axis] for t in terms)])) for axis in range(dimension)
    ]
    return [(own, np.array(own)) for own in lists]


def _moved_to_trial(integrands: list[Integrand], number: int, is_flat: bool) -> tuple[int, int]:
    """Return an integrand in spot and a sign. Under a flat weight (u, v_x) is -(u_x, v), which saves a term."""
    if is_flat and integrands[number] == Integrand(test=1):
        return integrands.index(Integrand(trial=1)), -1
    return number, 1


@cache
def _plan(forms: tuple[Form, ...], dimension: int, zeros: frozenset[str], parts: tuple[_Part, ...]) -> _Plan:
    """Group the forms' terms: by their integrand in spot, or for a part that depends on the spot by the others."""
    known = [integrands for integrands, _ in _integrands(forms, dimension)]
    places: dict[object, int] = defaultdict(lambda: len(places))
    along: dict[tuple[object, ...], tuple[tuple[int, ...], Term | None]] = {}
    across: dict[tuple[object, ...], tuple[tuple[int, ...], Term | None]] = {}
    for matrix, form in enumerate(forms):
        for term in (term for term in expanded(form, dimension) if zeros.isdisjoint(term.constants)):
            numbers = [own.index(integrand) for own, integrand in zip(known, term.integrands, strict=True)]
            in_spot, *in_factors = three_axes(numbers, 0)
            for part, (name, depends_on_spot) in enumerate(parts):
                if name == term.coefficient and depends_on_spot:
                    place = places[matrix, part, *in_factors]
                    along[place, term] = (place, part, in_spot), term
                    across[place,] = (matrix, place, part, *in_factors), None
                elif name == term.coefficient and not term.integrands[0].coefficient:
                    number, sign = _moved_to_trial(known[0], in_spot, "gamma" in zeros)
                    place = places[number]
                    along[place,] = (place, 0, number), None
                    signed = term._replace(factor=sign * term.factor)
                    across[matrix, part, term] = (matrix, place, part, *in_factors), signed
    along_rows, along_sources = zip(*along.values(), strict=True)
    across_rows, across_sources = zip(*across.values(), strict=True)
    return _Plan(
        len(places), np.array(along_rows), list(along_sources), np.array(across_rows), list(across_sources)
    )


class Assembler:
    """Assembles a generator's forms on a subdomain, for the price over `spot_scale` and with rows over their mass."""

    def __init__(self, subdomain: Subdomain, generator: Generator, spot_scale: Array) -> None:
        layout = subdomain.layout
        self._subdomain = subdomain
        self._forms = tuple(generator.forms)
        self._constants = generator.constants
        self._zeros = frozenset(name for name, value in self._constants.items() if not value)
        self._factors: dict[tuple[_Part, ...], tuple[Array, Array]] = {}
        self.indices = [layout.index(axis, own) for axis, own in enumerate(subdomain.positions)]
        """For each axis, the nodes at which coefficients are needed."""
        by_axis = []
        for axis, (_, table) in enumerate(_integrands(self._forms, layout.dimension)):
            nodes, way = layout.axes[axis][self.indices[axis]], layout.directions[axis]
            density = np.ascontiguousarray(generator.weight.fitted(axis, nodes[::way])[::way, ::way])
            scale = np.ones(len(nodes)) if axis else spot_scale[self.indices[axis]]
            by_axis.append(integrals.along_axis(nodes, density, scale, table, axis == 0))
        self._integrals = three_axes(by_axis, _ONE_PLANE)

    def _row_factors(self, sources: list[Term | None]) -> Array:
        constants = self._constants
        return np.array(
            [prod(map(constants.__getitem__, t.constants), start=t.factor) if t else 1.0 for t in sources]
        )

    def terms(self, coefficients: Coefficients) -> KroneckerTerms:
        subdomain, dimension = self._subdomain, self._subdomain.layout.dimension
        in_spot, in_second, in_variance = self._integrals
        products = [(None, None, 1.0)] + [
            (name, *product) for name, values in coefficients.items() for product in separated(values)
        ]
        of_spot = np.ones((len(products), in_spot.shape[-1]))
        of_factors = np.empty((len(products), in_second.shape[-1], in_variance.shape[-1]))
        for part, (_, spot_part, factor_part) in enumerate(products):
            of_factors[part] = factor_part
            if spot_part is not None:
                of_spot[part] = spot_part
        parts = tuple((name, spot_part is not None) for name, spot_part, _ in products)
        plan = _plan(self._forms, dimension, self._zeros, parts)
        if parts not in self._factors:
            self._factors[parts] = (
                self._row_factors(plan.along_sources),
                self._row_factors(plan.across_sources),
            )
        along_factors, across_factors = self._factors[parts]
        columns, planes, height = subdomain.shape
        along = np.zeros((columns, plan.terms, 3))
        across = np.zeros((len(self._forms), plan.terms, 3 ** (dimension - 2), 3, planes, height))
        boxes = subdomain.in_grid, subdomain.swept
        integrals.add_along(plan.along, along_factors, in_spot, of_spot, *boxes, along)
        integrals.add_across(plan.across, across_factors, in_second, in_variance, of_factors, *boxes, across)
        return KroneckerTerms(along, across.reshape(*across.shape[:-2], -1))
