"""The weight on a cell of any shape is its L2 projection on polynomials, which keeps its integrals against them."""

import basix
import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.symbols import Element
from vi_heston.engines.fem.formulation.weight import Weight, gauss_rule

# The number of Gauss points along each side of the unit square.
_POINTS = 10
# The cells are projected in batches of this size, which bounds the memory.
_CELLS_AT_ONCE = 20_000
# Each way to lay a cell on the unit square, with another side at the bottom. A triangle's top side is collapsed.
_LAYOUTS = {
    "triangle": [[0, 1, 2, 2], [1, 2, 0, 0], [2, 0, 1, 1]],
    "quadrilateral": [[0, 1, 2, 3], [2, 3, 0, 1], [0, 2, 1, 3], [1, 3, 0, 2]],
}


def _l2_projection(
    weight: Weight, corners: Array, element: Element, layout: list[int], power: float, on_top: bool
) -> Array:
    """Return the weight's L2 projection on each cell's Legendre polynomials, at the element's quadrature points.

    The moments come from Gauss-Jacobi quadrature, for a measure that is singular like t^power on the unit square's
    bottom side, or on its top if `on_top`.
    """
    (s, s_weights), (t, t_weights) = gauss_rule(_POINTS), gauss_rule(_POINTS, power)
    t_weights = t_weights / t**power
    t = 1 - t if on_top else t
    rule = np.outer(t_weights * (1 - t if element.cell == "triangle" else 1), s_weights).ravel()
    shapes = np.einsum("aj,bi->jiab", [1 - t, t], [1 - s, s]).reshape(-1, 4)
    spot, y = np.moveaxis(shapes @ corners[:, layout], -1, 0)
    masses = rule * weight.density(y) * np.exp(-weight.gamma * np.abs(np.log(spot))) / spot
    cell = basix.CellType[element.cell]
    at_samples, at_quadrature = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, element.integrand_degree, points)
        for points in (shapes @ basix.geometry(cell)[layout], element.quadrature()[0])
    )
    return masses @ (at_samples.T @ at_quadrature)


def cell_weights(weight: Weight, corners: Array, element: Element) -> Array:
    """Return the projected weight at the element's quadrature points, for corners indexed [cell, corner, (S, y)]."""
    is_low = corners[..., 1] == 0
    layouts = _LAYOUTS[element.cell]
    kinds = [(is_low[:, layout[:2]].all(axis=1), layout, weight.beta - 1, False) for layout in layouts]
    kinds += [(is_low[:, layout[2:]].all(axis=1), layout, weight.beta, True) for layout in layouts]
    kinds.append((np.ones(len(corners), dtype=bool), layouts[0], 0.0, False))
    weights = np.empty((len(corners), len(element.quadrature()[1])))
    is_left = np.ones(len(corners), dtype=bool)
    for is_of_kind, *rule in kinds:
        cells = np.flatnonzero(is_left & is_of_kind)
        is_left = is_left & ~is_of_kind
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            part = cells[start : start + _CELLS_AT_ONCE]
            weights[part] = _l2_projection(weight, corners[part], element, *rule)  # type: ignore[arg-type]
    return weights
