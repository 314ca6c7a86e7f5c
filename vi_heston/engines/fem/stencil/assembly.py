"""The forms' stencils on a tensor grid, integrated one axis at a time. They are DOLFINx's matrices to rounding."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.generator import COEFFICIENTS, FormData
from vi_heston.engines.fem.formulation.weight import POINTS, gauss_rule
from vi_heston.engines.fem.stencil.polynomial import expanded

_CELLS_AT_ONCE = 50_000
_S, _GAUSS_WEIGHTS = gauss_rule(POINTS)
# A cell's two basis functions, and their slopes on a cell of width 1: [is a slope][point, end].
_BASIS = np.stack([1 - _S, _S], axis=1), np.tile([-1.0, 1.0], (POINTS, 1))
_PRODUCTS = [[(test[:, :, None] * trial[:, None]).reshape(POINTS, 4) for trial in _BASIS] for test in _BASIS]


class _Axis:
    """Arrays have a cell and a quadrature point as their last two indices."""

    def __init__(self, nodes: Array, density: Array, is_spot: bool) -> None:
        widths = np.diff(nodes)[:, None]
        self.points, self._measure = nodes[:-1, None] + widths * _S, density * widths * _GAUSS_WEIGHTS
        self._slope = (self.points if is_spot else 1) / widths

    def at_points(self, nodal: Array, is_slope: bool) -> Any:
        """Along the last index."""
        if nodal.shape[-1] == 1:
            return 0.0 if is_slope else nodal[..., None]
        rise = np.diff(nodal)[..., None]
        return rise * self._slope if is_slope else nodal[..., :-1, None] + rise * _S

    def bands(self, factor: Any, is_test_slope: bool, is_trial_slope: bool) -> Array:
        """The three diagonals of the integral of factor x trial x test: [diagonal, ..., node]."""
        weighted = factor * (self._measure * self._slope ** (is_test_slope + is_trial_slope))
        cells = weighted.reshape(-1, POINTS) @ _PRODUCTS[is_test_slope][is_trial_slope]
        cells = cells.reshape(*weighted.shape[:-1], 4)
        bands = np.zeros((3, *cells.shape[:-2], cells.shape[-2] + 1))
        bands[0, ..., 1:], bands[2, ..., :-1], bands[1, ..., :-1] = (
            cells[..., 2],
            cells[..., 1],
            cells[..., 0],
        )
        bands[1, ..., 1:] += cells[..., 3]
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


def _stencil(form: Any, x: _Axis, y: _Axis, values: dict[str, Any]) -> Array:
    of_spot = {"spot": x.points, "sign_x": np.where(x.points < 1, -1.0, 1.0)}
    groups: dict[tuple[str, ...], Any] = defaultdict(float)
    for monomial, factor in expanded(form).items():
        factors = [values[name] for name in monomial if name in values]
        if all(isinstance(value, np.ndarray) or value for value in factors):
            for value in factors:
                factor = factor * value
            key = tuple(name for name in monomial if name not in values)
            groups[key] = groups[key] + factor
    nx, ny = len(x.points) + 1, len(y.points) + 1
    separable, rest = [(np.zeros(3 * nx), np.zeros(3 * ny))], []
    for key, factor in groups.items():
        in_y, in_x = y.bands(factor, "v y" in key, "u y" in key), 1.0
        for name in key:
            if name.split()[0] not in "uv":
                in_x = in_x * of_spot[name]
        if in_y.ndim == 2:
            separable.append((x.bands(in_x, "v x" in key, "u x" in key).ravel(), in_y.ravel()))
        else:
            rest.append(x.bands(np.moveaxis(in_y, -1, 1) * in_x, "v x" in key, "u x" in key).swapaxes(2, 3))
    in_x, in_y = map(np.array, zip(*separable, strict=True))
    return sum(rest, (in_x.T @ in_y).reshape(3, nx, 3, ny).swapaxes(1, 2))


def assemble(spots: Array, variances: Array, forms: Sequence[Any], data: FormData) -> list[Array]:
    """For each form, [i, j, spot, variance]: how a node's row weighs the node i - 1 spots and j - 1 variances on."""
    y, in_spot = _Axis(variances, data.weight.in_variance(variances), False), data.weight.in_spot(spots)
    stencils, length = (
        [np.zeros((3, 3, len(spots), len(variances))) for _ in forms],
        _CELLS_AT_ONCE // len(variances) + 1,
    )
    for start in range(0, len(spots) - 1, length):
        nodes = slice(start, start + length + 1)
        x = _Axis(spots[nodes], in_spot[start : start + length], True)
        values = _values(x, y, data.generator(*np.broadcast_arrays(spots[nodes, None], variances)), data)
        for form, stencil in zip(forms, stencils, strict=True):
            stencil[:, :, nodes] += _stencil(form, x, y, values)
    return stencils
