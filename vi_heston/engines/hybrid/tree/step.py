"""Take one backward step of the hybrid scheme (thesis, section 3.3). At the node (y, r) it is

    u_n = e^(-r h) A^-1 B E[u_(n+1)(x + rho_1 dY / sigma + rho_2 sqrt(y) dR)],

where B holds the jumps, and A the drift and the diffusion rho_3^2 y / 2. Arrays have one row for each node,
with the rate varying fastest.
"""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice import Lattice
from vi_heston.engines.hybrid.tree.kernels import add_shifted, extend, solve_tridiagonal
from vi_heston.engines.kernel_cache import cached_njit


class Scheme(NamedTuple):
    """A scheme holds the settings that all the steps share while the parameters stay constant."""

    dx: float
    baseline: int
    walls: tuple[bool, bool]
    rebate: float
    rho: tuple[float, float, float]
    compensator: float
    upwind: bool
    exact_forward: bool


@cached_njit(error_model="numpy")
def _longest_move(lattice: Lattice, n: int) -> float:
    longest = 0.0
    for node in range(lattice.first[n], lattice.first[n + 1]):
        for branch in range(3):
            longest = max(longest, abs(lattice.noise[node, branch] + lattice.drift[node]))
    return longest


@cached_njit(error_model="numpy")
def expectation(
    scheme: Scheme, ys: Lattice, rs: Lattice, n: int, carry: float, values: Array
) -> tuple[Array, Array]:
    """Return the mean over both trees' branches, and the factor by which it multiplies e^x at each node.

        E[u(x + carry + rho_1 dY / sigma + rho_2 sqrt(y) dR)]

    `values` holds u at time n + 1. `ys` and `rs` are the trees of the variance and the rate.
    """
    rho_1, rho_2, _ = scheme.rho
    dx = scheme.dx
    size = values.shape[1]
    highest = np.sqrt(ys.value[ys.first[n + 1] - 1])
    longest = abs(rho_1) * _longest_move(ys, n) + abs(rho_2) * highest * _longest_move(rs, n)
    margin = int(min((longest + abs(carry)) / dx, size)) + 3
    wide = extend(values, margin, size + 2 * margin, dx, scheme.baseline, scheme.walls)

    rows = (ys.first[n + 1] - ys.first[n]) * (rs.first[n + 1] - rs.first[n])
    mixed = np.zeros((rows, size))
    growth = np.zeros(rows)
    row = 0
    later_rates = rs.first[n + 2] - rs.first[n + 1]
    for k in range(ys.first[n], ys.first[n + 1]):
        for j in range(rs.first[n], rs.first[n + 1]):
            for a in range(3):
                for b in range(3):
                    p = ys.probability[k, a] * rs.probability[j, b]
                    if p == 0:
                        continue
                    shift = carry + rho_1 * (ys.noise[k, a] + ys.drift[k])
                    shift += rho_2 * np.sqrt(ys.value[k]) * (rs.noise[j, b] + rs.drift[j])
                    later = (ys.successor[k, a] - ys.first[n + 1]) * later_rates
                    later += rs.successor[j, b] - rs.first[n + 1]
                    cells = min(max(shift / dx, -size), size)
                    growth[row] += add_shifted(mixed[row], wide[later], margin, cells, p, dx)
            row += 1
    return mixed, growth


@cached_njit(error_model="numpy")
def _off_diagonals(scheme: Scheme, drift: float, diffusion: float, excess: float) -> tuple[float, float]:
    """Return beta - alpha and beta + alpha, whose negatives lie below and above the diagonal of A.

    Central differences have alpha = drift / (2 dx) and beta = diffusion / dx^2. Upwinding adds |alpha| to
    beta. The rest of the step multiplies e^x by `excess` times the forward's growth, and with `exact_forward`
    alpha is fitted so that A^-1 cancels that excess.
    """
    dx = scheme.dx
    alpha = drift / (2 * dx)
    beta = diffusion / dx**2
    if scheme.upwind:
        beta += abs(alpha)
    if scheme.exact_forward:
        alpha = (1 - excess - beta * (2 * np.sinh(dx / 2)) ** 2) / (2 * np.sinh(dx))
    return beta - alpha, beta + alpha


@cached_njit(error_model="numpy")
def _edge_value(scheme: Scheme, u: Array, side: int, discount: float, on_spot: float) -> float:
    """Return the new value at one end of a row, which is the rebate on a barrier.

    At an open edge the row is a + b S, and A multiplies S by `on_spot`.
    """
    if scheme.walls[side]:
        return scheme.rebate
    edge, inwards = (0, scheme.baseline) if side == 0 else (len(u) - 1, -scheme.baseline)
    share_part = (u[edge + inwards] - u[edge]) / np.expm1(inwards * scheme.dx)
    return discount * (u[edge] + share_part * (1 / on_spot - 1))


@cached_njit(error_model="numpy")
def implicit_step(
    scheme: Scheme,
    ys: Lattice,
    rs: Lattice,
    n: int,
    h: float,
    dividend_yield: float,
    shifted_carry: float,
    values: Array,
    growth: Array,
    obstacle: Array,
) -> bool:
    """Apply e^(-r h) A^-1 in place, and then exercise unless n is 0. Return False if the drift is too strong.

    `obstacle` has no rows, one row, or one for each variance.
    """
    rho_1, rho_2, rho_3 = scheme.rho
    rows, size = values.shape
    scratch = np.empty(size)
    row = 0
    for k in range(ys.first[n], ys.first[n + 1]):
        for j in range(rs.first[n], rs.first[n + 1]):
            u = values[row]
            y = ys.value[k]
            carry = (rs.value[j] - dividend_yield) * h
            # The shifts have already moved the spot by the trees' own drifts.
            shifted = shifted_carry + rho_1 * ys.drift[k] + rho_2 * np.sqrt(y) * rs.drift[j]
            drift = carry - (y / 2 + scheme.compensator) * h - shifted
            lower, upper = _off_diagonals(scheme, drift, rho_3**2 * y * h / 2, growth[row] * np.exp(-carry))
            on_spot = 1 - lower * np.expm1(-scheme.dx) - upper * np.expm1(scheme.dx)
            if on_spot < 0.1 and not scheme.exact_forward:
                return False
            discount = np.exp(-rs.value[j] * h)
            low, high = (
                _edge_value(scheme, u, 0, discount, on_spot),
                _edge_value(scheme, u, 1, discount, on_spot),
            )
            payoff = obstacle[row * len(obstacle) // rows] if len(obstacle) else scratch[:0]
            u[0], u[-1] = (max(low, payoff[0]), max(high, payoff[-1])) if len(payoff) else (low, high)
            solve_tridiagonal(u, lower, upper, discount, scheme.walls, scratch)
            for i in range(len(payoff) if n else 0):
                u[i] = payoff[i] if payoff[i] > u[i] else u[i]
            row += 1
    return True
