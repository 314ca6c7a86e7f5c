"""The forms' stencils on a tensor grid, integrated one axis at a time. They are DOLFINx's matrices to rounding.

A form is linear in the model's coefficients. So the integrals are taken once, against each node's hat function in a
coefficient's place, and a generator that varies in time costs only the sums.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import COEFFICIENTS, Form, FormData
from vi_heston.engines.fem.formulation.weight import POINTS, gauss_rule
from vi_heston.engines.fem.stencil import kernels
from vi_heston.engines.fem.stencil.polynomial import Monomial, expanded

_S, _GAUSS_WEIGHTS = gauss_rule(POINTS)
# A cell's two basis functions, and their slopes on a cell of width 1: [is a slope, point, end].
_BASIS = np.array([np.stack([1 - _S, _S], axis=1), np.tile([-1.0, 1.0], (POINTS, 1))])
_PRODUCTS = np.einsum("apv,bpu,cpk->abcpvuk", _BASIS, _BASIS, _BASIS).reshape(2, 2, 2, POINTS, 8)
_SYMBOLS = {"x": ("spot", "sign_x"), "y": ("y",)}


class _Integrand(NamedTuple):
    """A monomial's factors along one axis."""

    slopes: tuple[int, ...]
    """Whether the test function, the trial function and the coefficient stand as their slopes."""
    symbols: tuple[str, ...]

    @classmethod
    def of(cls, monomial: Monomial, coefficient: str, axis: str) -> "_Integrand":
        slopes = tuple(int(f"{name} {axis}" in monomial) for name in ("v", "u", coefficient))
        return cls(slopes, tuple(name for name in monomial if name in _SYMBOLS[axis]))


class _Axis:
    def __init__(self, nodes: Array, density: Array, is_spot: bool) -> None:
        widths = (nodes[1:] - nodes[:-1])[:, None]
        points, measure = nodes[:-1, None] + widths * _S, density * widths * _GAUSS_WEIGHTS
        self._slope, self._measure = (points if is_spot else 1) / widths, measure
        self._symbols = {"spot": points, "y": points, "sign_x": np.where(points < 1, -1.0, 1.0)}

    def integrals(self, sums: Sequence[dict[_Integrand, float]]) -> Array:
        """Against each node's test function: [sum, the trial function's neighbour, the coefficient's, node]."""
        cells = np.zeros((len(sums), len(self._measure), 8))
        for total, terms in zip(cells, sums, strict=True):
            for (slopes, symbols), factor in terms.items():
                parts = [self._slope] * sum(slopes) + [self._symbols[name] for name in symbols]
                total += prod(parts, start=self._measure) @ (factor * _PRODUCTS[slopes])
        by_end = cells.transpose(0, 2, 1).reshape(len(sums), 2, 2, 2, -1)
        nodes = np.zeros((len(sums), 3, 3, len(self._measure) + 1))
        nodes[:, 1:, 1:, :-1] = by_end[:, 0]
        nodes[:, :2, :2, 1:] += by_end[:, 1]
        return nodes


def _products(
    form: Form, data: FormData
) -> list[tuple[int, dict[_Integrand, float], dict[_Integrand, float]]]:
    """The form as few products of a sum in spot and a sum in variance, each with its coefficient's number."""
    numbers = {"carry": data.carry, "reaction": data.reaction, **data.weight.to_dict()}
    tables = defaultdict[int, dict[tuple[_Integrand, _Integrand], float]](lambda: defaultdict(float))
    for monomial, factor in expanded(form).items():
        if factor := prod((numbers[name] for name in monomial if name in numbers), start=factor):
            (name,) = [stem for name in monomial if (stem := name.split()[0]) in COEFFICIENTS] or ["1"]
            pair = _Integrand.of(monomial, name, "x"), _Integrand.of(monomial, name, "y")
            tables[(*COEFFICIENTS, "1").index(name)][pair] += factor
    products = []
    for number, table in tables.items():
        in_x, in_y = (dict.fromkeys(side) for side in zip(*table, strict=True))
        if len(in_x) <= len(in_y):
            products += [
                (number, {x: 1.0}, {y: f for (other, y), f in table.items() if other == x}) for x in in_x
            ]
        else:
            products += [
                (number, {x: f for (x, other), f in table.items() if other == y}, {y: 1.0}) for y in in_y
            ]
    return products


class Assembler:
    """For some forms on one grid. The `data` that it is given later may differ from the first in its generator."""

    def __init__(self, spots: Array, variances: Array, forms: Sequence[Form], data: FormData) -> None:
        self._spots, self._variances = spots, variances
        x = _Axis(spots, data.weight.in_spot(spots), True)
        y = _Axis(variances, data.weight.in_variance(variances), False)
        self._terms = []
        for form in forms:
            numbers, in_x, in_y = zip(*_products(form, data), strict=True)
            self._terms.append((np.array(numbers), x.integrals(in_x), y.integrals(in_y)))

    def stencil(self, form: int, data: FormData) -> Array:
        """[i, j, spot, variance]: how a node's row weighs the node i - 1 spots and j - 1 variances on."""
        spots, terms = self._spots[: None if data.depends_on_spot else 1, None], self._terms[form]
        if (terms[0] == len(COEFFICIENTS)).all():
            nodal = np.ones((1, 1, len(self._variances)))
            terms = (0 * terms[0], *terms[1:])
        else:
            nodal = np.ones((len(COEFFICIENTS) + 1, len(spots), len(self._variances)))
            nodal[:-1] = data.generator(spots, self._variances)
        kernels.contract(*terms, nodal, stencil := np.zeros((3, 3, len(self._spots), len(self._variances))))
        return stencil
