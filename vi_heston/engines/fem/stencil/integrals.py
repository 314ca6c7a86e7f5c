"""The loops of the assembly: integrals along one axis, and their sums against nodal coefficients."""

import numpy as np
from numba import int64

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.weight import POINTS, gauss_rule
from vi_heston.engines.fem.stencil.jit import allocating_kernel, kernel

_SHARES, _WEIGHTS = gauss_rule(POINTS)


@allocating_kernel
def along_axis(nodes: Array, density: Array, scale: Array, integrands: Array, is_spot: bool) -> Array:
    """Integrate a test, a trial and a coefficient's hat function, or their derivatives, by Gauss's rule.

    The result is indexed [integrand, the trial's neighbour, the coefficient's neighbour, the test's node]. It acts on
    values over `scale`, and each node's row is divided by its lumped mass, which the first integrand gives.
    """
    result, basis = np.zeros((len(integrands), 3, 3, len(nodes))), np.empty((2, 2))
    for cell in range(len(nodes) - 1):
        width = nodes[cell + 1] - nodes[cell]
        for point in range(POINTS):
            position = nodes[cell] + width * _SHARES[point]
            slope = (position if is_spot else 1.0) / width
            basis[0, 0], basis[0, 1] = 1 - _SHARES[point], _SHARES[point]
            basis[1, 0], basis[1, 1] = -slope, slope
            for number in range(len(integrands)):
                test, trial, coefficient, power, sign = integrands[number]
                measure = abs(width) * _WEIGHTS[point] * density[cell, point] * position**power
                if sign % 2 and position < 1:
                    measure = -measure
                for v in range(2):
                    for u in range(2):
                        product = measure * basis[test, v] * basis[trial, u]
                        result[number, 1 + u - v, 1 - v, cell + v] += product * basis[coefficient, 0]
                        result[number, 1 + u - v, 2 - v, cell + v] += product * basis[coefficient, 1]
    for node in range(len(nodes)):
        divisor = result[0, :, :, node].sum() * scale[node]
        for trial in range(3):
            factor = scale[min(max(node + trial - 1, 0), len(nodes) - 1)] / divisor
            for number in range(len(integrands)):
                for coefficient in range(3):
                    result[number, trial, coefficient, node] *= factor
    return result


@kernel
def add_along(
    rows: Array, factors: Array, integrals: Array, nodal: Array, in_grid: Array, swept: Array, along: Array
) -> None:
    """Add up the X_t on the swept columns. `rows` and `factors` are a plan's, and `nodal` has each part's values."""
    first, last = int64(in_grid[0, 0]), nodal.shape[1] - 1
    for row in range(len(rows)):
        term, part, integrand = rows[row, 0], rows[row, 1], rows[row, 2]
        for column in range(int64(swept[0, 0]), int64(swept[0, 1])):
            i = column - first
            left, here, right = nodal[part, max(i - 1, 0)], nodal[part, i], nodal[part, min(i + 1, last)]
            for trial in range(3):
                own = integrals[integrand, trial]
                along[column, term, trial] += factors[row] * (
                    own[0, i] * left + own[1, i] * here + own[2, i] * right
                )


@allocating_kernel
def add_across(
    rows: Array,
    factors: Array,
    in_second: Array,
    in_variance: Array,
    nodal: Array,
    in_grid: Array,
    swept: Array,
    across: Array,
) -> None:
    """Add up the F_t on the swept nodes of a column, first along the second factor and then along the variance."""
    planes, height = nodal.shape[1:]
    first_plane, first_node = int64(in_grid[1, 0]), int64(in_grid[2, 0])
    start, stop = int64(swept[2, 0]) - first_node, int64(swept[2, 1]) - first_node
    neighbours, blend = across.shape[2], np.zeros(height + 2)
    for row in range(len(rows)):
        matrix, term, part, of_second, of_variance = rows[row]
        for plane in range(int64(swept[1, 0]), int64(swept[1, 1])):
            p = plane - first_plane
            below, here, above = (
                nodal[part, max(p - 1, 0)],
                nodal[part, p],
                nodal[part, min(p + 1, planes - 1)],
            )
            for neighbour in range(neighbours):
                z = in_second[of_second, neighbour + (neighbours == 1), :, p]
                for k in range(height):
                    blend[k + 1] = factors[row] * (z[0] * below[k] + z[1] * here[k] + z[2] * above[k])
                for trial in range(3):
                    y, target = in_variance[of_variance, trial], across[matrix, term, neighbour, trial, plane]
                    for k in range(start, stop):
                        target[first_node + k] += (
                            y[0, k] * blend[k] + y[1, k] * blend[k + 1] + y[2, k] * blend[k + 2]
                        )
