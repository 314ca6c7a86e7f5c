"""The forms' stencils on a tensor grid, integrated one axis at a time. They are DOLFINx's matrices to rounding."""

from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import COEFFICIENTS, Form, FormData
from vi_heston.engines.fem.formulation.weight import POINTS, gauss_rule
from vi_heston.engines.fem.stencil.polynomial import expanded

_CELLS_AT_ONCE = 50_000
_S, _GAUSS_WEIGHTS = gauss_rule(POINTS)
# A cell's two basis functions, and their slopes on a cell of width 1: [is a slope][point, end].
_BASIS = np.stack([1 - _S, _S], axis=1), np.tile([-1.0, 1.0], (POINTS, 1))
_PRODUCTS = np.array(
    [[(test[:, :, None] * trial[:, None]).reshape(POINTS, 4) for trial in _BASIS] for test in _BASIS]
)


class _Axis:
    """Arrays have a cell and a quadrature point as their last two indices."""

    def __init__(self, nodes: Array, density: Array, is_spot: bool) -> None:
        widths = (nodes[1:] - nodes[:-1])[:, None]
        self.points, measure = nodes[:-1, None] + widths * _S, density * widths * _GAUSS_WEIGHTS
        self._slope = (self.points if is_spot else 1) / widths
        self._measures = [measure, measure * self._slope, measure * self._slope**2]

    def symbol(self, name: str) -> Array:
        return {"spot": self.points, "sign_x": np.where(self.points < 1, -1.0, 1.0)}[name]

    def at_points(self, nodal: Array, is_slope: bool) -> Any:
        """Along the last index."""
        rise = (nodal[..., 1:] - nodal[..., :-1])[..., None]
        return rise * self._slope if is_slope else nodal[..., :-1, None] + rise * _S

    def bands(self, factors: Sequence[Any], slopes: Array) -> Array:
        """The three diagonals of integrals of factor x trial x test: [integral, ..., diagonal, node].

        `slopes` says for each whether the test and the trial function stand as their slopes.
        """
        weighted = np.empty((len(factors), *(np.shape(factors[0]) or self.points.shape)))
        for row, factor, count in zip(weighted, factors, slopes.sum(axis=1).tolist(), strict=True):
            np.multiply(factor, self._measures[count], out=row)
        cells = weighted.reshape(len(factors), -1, POINTS) @ _PRODUCTS[slopes[:, 0], slopes[:, 1]]
        cells = cells.reshape(*weighted.shape[:-1], 4)
        bands = np.zeros((*cells.shape[:-2], 3, cells.shape[-2] + 1))
        bands[..., 0, 1:], bands[..., 2, :-1], bands[..., 1, :-1] = (
            cells[..., 2],
            cells[..., 1],
            cells[..., 0],
        )
        bands[..., 1, 1:] += cells[..., 3]
        return bands


def _values(x: _Axis, y: _Axis, nodal: Array, data: FormData) -> dict[str, Any]:
    """Each symbol's value: a number, or an array [cell, point in x, cell, point in y] that broadcasts."""
    values = {"carry": data.carry, "reaction": data.reaction, **data.weight.to_dict(), "y": y.points}
    for name, table in zip(COEFFICIENTS, nodal, strict=True):
        # Where the spot does not enter, the stencil is a sum of products of one-dimensional ones.
        is_level = (table == table[0]).all()
        along = table[0] if is_level else np.moveaxis(x.at_points(table.T, False), 0, -1)
        values[name], values[f"{name} y"] = y.at_points(along, False), y.at_points(along, True)
        values[f"{name} x"] = (
            0.0 if is_level else y.at_points(np.moveaxis(x.at_points(table.T, True), 0, -1), False)
        )
    return values


def _slopes(keys: Sequence[tuple[str, ...]], axis: str) -> Array:
    return np.array([(f"v {axis}" in key, f"u {axis}" in key) for key in keys], dtype=int)


def _stencil(form: Form, x: _Axis, y: _Axis, values: dict[str, Any]) -> Array:
    """The monomials are grouped by their functions u and v, and by those symbols that depend on the spot alone."""
    groups: dict[tuple[str, ...], Any] = defaultdict(float)
    for monomial, factor in expanded(form).items():
        factors = [values[name] for name in monomial if name in values]
        if all(isinstance(value, np.ndarray) or value for value in factors):
            key = tuple(name for name in monomial if name not in values)
            groups[key] = groups[key] + prod(factors, start=factor)
    in_x = {key: prod(x.symbol(name) for name in key if name.split()[0] not in ("u", "v")) for key in groups}
    keys = [key for key, factor in groups.items() if np.ndim(factor) <= 2]
    stencil: Array = np.zeros(())
    if keys:
        along = x.bands([in_x[key] for key in keys], _slopes(keys, "x")).reshape(len(keys), -1)
        across = y.bands([groups[key] for key in keys], _slopes(keys, "y")).reshape(len(keys), -1)
        stencil = (along.T @ across).reshape(3, len(x.points) + 1, 3, -1).swapaxes(1, 2)
    for key in (key for key in groups if key not in keys):
        across = np.moveaxis(y.bands([groups[key]], _slopes([key], "y"))[0], (0, 1), (2, 3))
        stencil = stencil + x.bands([across * in_x[key]], _slopes([key], "x"))[0].transpose(2, 0, 3, 1)
    return stencil


def assemble(spots: Array, variances: Array, forms: Sequence[Form], data: FormData) -> list[Array]:
    """For each form, [i, j, spot, variance]: how a node's row weighs the node i - 1 spots and j - 1 variances on."""
    y, in_spot = _Axis(variances, data.weight.in_variance(variances), False), data.weight.in_spot(spots)
    stencils, length = (
        [np.zeros((3, 3, len(spots), len(variances))) for _ in forms],
        _CELLS_AT_ONCE // len(variances) + 1,
    )
    for start in range(0, len(spots) - 1, length):
        nodes = slice(start, start + length + 1)
        x = _Axis(spots[nodes], in_spot[start : start + length], True)
        nodal = data.generator(spots[nodes, None] if data.depends_on_spot else spots[:1, None], variances)
        values = _values(x, y, nodal, data)
        for form, stencil in zip(forms, stencils, strict=True):
            stencil[:, :, nodes] += _stencil(form, x, y, values)
    return stencils
