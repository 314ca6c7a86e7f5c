"""These are the inner loops. Each row of an array holds the values over the log-spot grid at one node of the trees."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit

_FASTMATH_FLAGS = {"contract", "arcp"}


@cached_njit(inline="always")
def cubic_weights(f: float) -> tuple[float, float, float, float]:
    """Return Lagrange's weights on the points -1, 0, 1 and 2, evaluated at f."""
    return (
        -f * (f - 1) * (f - 2) / 6,
        (f + 1) * (f - 1) * (f - 2) / 2,
        -(f + 1) * f * (f - 2) / 2,
        (f + 1) * f * (f - 1) / 6,
    )


@cached_njit(fastmath=_FASTMATH_FLAGS)
def extend(
    values: Array, below: int, width: int, dx: float, baseline: int, walls: tuple[bool, bool]
) -> Array:
    """Extend the rows with ghost points to `width` values, `below` of them under the grid.

    Past an open edge a row goes on as a + b S. Past a barrier it is reflected through its value there. That
    is the method of images, without which a shift would watch the barrier only once a step.
    """
    rows, size = values.shape
    wide = np.empty((rows, width))
    for row in range(rows):
        source, target = values[row], wide[row, below:]
        for i in range(size):
            target[i] = source[i]
    for side in range(2):
        edge, outwards, count = (0, -1, below) if side == 0 else (size - 1, 1, width - below - size)
        weights = np.empty(count)
        for i in range(count):
            weights[i] = np.expm1(outwards * (i + 1) * dx) / -np.expm1(-outwards * baseline * dx)
        for row in range(rows):
            at_edge = values[row, edge]
            rise = at_edge - values[row, edge - outwards * baseline]
            for i in range(count):
                if walls[side]:
                    ghost = 2 * at_edge - values[row, edge - outwards * min(i + 1, size - 1)]
                else:
                    ghost = at_edge + weights[i] * rise
                wide[row, below + edge + outwards * (i + 1)] = ghost
    return wide


@cached_njit(fastmath=_FASTMATH_FLAGS)
def add_shifted(target: Array, source: Array, margin: int, shift: float, p: float, dx: float) -> float:
    """Add p u(x + shift dx) to `target`, by cubic interpolation in a row u that is extended by `margin` points.

    Return what the same operation makes of u = e^x at x = 0.
    """
    whole = int(np.floor(shift))
    a, b, c, d = cubic_weights(shift - whole)
    a, b, c, d = p * a, p * b, p * c, p * d
    source = source[margin + whole - 1 :]
    for i in range(len(target)):
        target[i] += a * source[i] + b * source[i + 1] + c * source[i + 2] + d * source[i + 3]
    up = np.exp(dx)
    return np.exp(whole * dx) * (a / up + b + up * (c + up * d))


@cached_njit(fastmath=_FASTMATH_FLAGS)
def solve_tridiagonal(
    u: Array, lower: float, upper: float, scale: float, walls: tuple[bool, bool], ratios: Array
) -> None:
    """Solve a constant tridiagonal system in place by the Thomas algorithm, with the two ends of u given.

        (1 + lower + upper) v_i - lower v_(i-1) - upper v_(i+1) = scale u_i

    A barrier with a negative coefficient is one that the drift leads away from, faster than diffusion reaches
    it. Its value would start a sawtooth that never decays, so its neighbour takes no notice of it. `ratios`
    is work space.
    """
    last = len(u) - 1
    inverse = 1.0
    settled = 1
    ratio, carried = (1.0, 0.0) if walls[0] and lower < 0 else (0.0, u[0])
    # The pivots of a constant matrix soon settle, and the rest of the sweep needs no division.
    while settled < last:
        previous, inverse = inverse, 1 / (1 + lower + upper - lower * ratio)
        ratio = ratios[settled] = upper * inverse
        carried = u[settled] = (scale * u[settled] + lower * carried) * inverse
        settled += 1
        if settled > 2 and abs(inverse - previous) <= 1e-15 * inverse:
            break
    rest = u[settled:last]
    own = scale * inverse
    neighbour = lower * inverse
    for i in range(len(rest)):
        # The tiny constant keeps far tails clear of slow subnormal numbers.
        carried = rest[i] = (own * rest[i] + 1e-200) + neighbour * carried
    carried = u[last - 1] / (1 - ratio) if walls[1] and upper < 0 else u[last]
    rest = rest[::-1]
    for i in range(len(rest)):
        carried = rest[i] = rest[i] + ratio * carried
    for i in range(settled - 1, 0, -1):
        carried = u[i] = u[i] + ratios[i] * carried
