"""The loops over a window's nodes.

A stencil is [entry, node]. Nine entries weigh the nodes at -height - 1, -height, and so on. A tenth is their sum.
"""

import numpy as np
from numba import njit

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit

kernel = cached_njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
# A kernel that another calls is optimized twice. The process that compiles them would round unlike those that load
# them.
_inlined = njit(inline="always")
_ZERO, _ONE = np.float32(0), np.float32(1)
# Added to residuals in single precision, to keep the sweeps clear of slow subnormal numbers.
TINY = 1e-20
UNBOUNDED, _PRESSED = np.float32(-1e30), np.float32(-1e10)
FACTORS = 11
"""The numbers that a sweep keeps for each node."""
type Factors = tuple[Array, Array, Array, Array, Array]
# How many columns on a freed or held node still changes the factors enough to matter.
_STALE_COLUMNS = 2
ROW_SUM = 9
MEMORY = 3
"""How many iterates Anderson's acceleration mixes."""


@_inlined
def _column(stencil: Array, values: Array, i: int, height: int) -> tuple[Array, Array, Array, Array]:
    """From the first inner node on: the three entries for the column i - 1 further, and the values that they weigh."""
    start = height + 1
    return (
        stencil[3 * i, start:],
        stencil[3 * i + 1, start:],
        stencil[3 * i + 2, start:],
        values[i * height :],
    )


@kernel
def add_product(stencil: Array, values: Array, factor: float, height: int, total: Array) -> None:
    """total += factor x stencil x values. Three terms at a time, or the compiler would not use vectors."""
    start = height + 1
    part = total[start:-start]
    for i in range(3):
        low, middle, high, near = _column(stencil, values, i, height)
        for k in range(len(part)):
            part[k] += factor * (low[k] * near[k] + middle[k] * near[k + 1] + high[k] * near[k + 2])


@kernel
def combine(first: Array, second: Array, factor: float, target: Array) -> None:
    for i in range(len(target)):
        for k in range(target.shape[1]):
            target[i, k] = first[i, k] + factor * second[i, k]


@cached_njit(nogil=True, fastmath={"contract"})
def defect(matrix: Array, right: Array, x: Array, height: int, residual: Array) -> None:
    """right - matrix x, from differences of x. On a stiff line single precision would lose all else to rounding."""
    start = height + 1
    part, centre = residual[start:-start], x[start:]
    given, total = right[start:], matrix[ROW_SUM, start:]
    low, _, high, near = _column(matrix, x, 1, height)
    for k in range(len(part)):
        part[k] = (
            given[k]
            - total[k] * centre[k]
            - low[k] * (near[k] - centre[k])
            - high[k] * (near[k + 2] - centre[k])
        )
    for i in (0, 2):
        low, middle, high, near = _column(matrix, x, i, height)
        for k in range(len(part)):
            here = centre[k]
            part[k] -= (
                low[k] * (near[k] - here) + middle[k] * (near[k + 1] - here) + high[k] * (near[k + 2] - here)
            )


@_inlined
def _eliminate(
    matrix: Array,
    residual: Array,
    lowest: Array,
    x: Array,
    height: int,
    lumping: float,
    is_new: bool,
    factors: Factors,
) -> None:
    """z = L^-1 residual. A column is factored again if the matrix `is_new`, or a node near it is freed or held."""
    lower, upper, inverse, is_free, z = factors
    h, one, stale = np.uint64(height), np.uint64(1), 0
    for i in range(1, len(x) // height - 1):
        # Each name is an entry and its node. p, q and r are the three in the last column, and s is the one below.
        if not (is_new or stale):
            k = np.uint64(i * height)
            zp, zq, zs = _ZERO, z[k - h + one], _ZERO
            for _ in range(height - 2):
                k += one
                zr = z[k - h + one]
                zs = (
                    inverse[k] * residual[k]
                    - lower[k, 0] * zp
                    - lower[k, 1] * zq
                    - lower[k, 2] * zr
                    - lower[k, 3] * zs
                )
                z[k], zp, zq = zs, zq, zr
                stale |= (zs > lowest[k] - x[k]) != (is_free[k] > 0)
            if not stale:
                continue
        k, changes = np.uint64(i * height), False
        fp = gp = hp = kp = zp = mp = fs = gs = hs = ks = zs = ms = m_below_s = _ZERO
        q = k - h + one
        fq, gq, hq, kq, zq, mq = upper[q, 0], upper[q, 1], upper[q, 2], upper[q, 3], z[q], is_free[q]
        for _ in range(height - 2):
            k += one
            r = k - h + one
            fr, gr, hr, kr, zr, mr = upper[r, 0], upper[r, 1], upper[r, 2], upper[r, 3], z[r], is_free[r]
            a = matrix[0, k] * mp
            b = (matrix[1, k] - a * fp) * mq
            c = (matrix[2, k] - b * fq) * mr
            d = (matrix[3, k] - a * hp - b * gq) * ms
            # Fill towards a held node is no loss.
            dropped = (a * gp + d * gs) * m_below_s + c * (fr + kr) * is_free[r + one]
            pivot = matrix[4, k] - a * kp - b * hq - c * gr - d * fs - lumping * dropped
            fs, gs, hs, ks = (
                matrix[5, k] - b * kq - c * hr,
                matrix[6, k] - d * hs,
                matrix[7, k] - d * ks,
                matrix[8, k],
            )
            # Along a stiff line, pivots that once fall below the rest of their row go on falling through zero.
            pivot, m_below_s = max(pivot, max(-hs, -fs - gs * ms - hs - ks)), ms
            push = residual[k] - a * zp - b * zq - c * zr - d * zs
            ms = _ONE if push > pivot * (lowest[k] - x[k]) else _ZERO
            changes |= ms != is_free[k]
            inverse[k] = over = _ONE / pivot
            fs, gs, hs, ks, zs = fs * over, gs * over, hs * over, ks * over, push * over
            lower[k, 0], lower[k, 1], lower[k, 2], lower[k, 3] = a * over, b * over, c * over, d * over
            upper[k, 0], upper[k, 1], upper[k, 2], upper[k, 3], z[k], is_free[k] = fs, gs, hs, ks, zs, ms
            fp, gp, hp, kp, zp, mp = fq, gq, hq, kq, zq, mq
            fq, gq, hq, kq, zq, mq = fr, gr, hr, kr, zr, mr
        stale = _STALE_COLUMNS if changes else max(stale - 1, 0)


@kernel
def sweep(
    matrix: Array,
    residual: Array,
    lowest: Array,
    x: Array,
    height: int,
    lumping: float,
    is_new: bool,
    work: Array,
) -> None:
    """One step for matrix x = right with x >= lowest, by incomplete LU: Brennan and Schwartz's in two dimensions.

    The elimination decides as it goes which nodes stay on their bound, and those pass nothing on. So one sweep
    can free many. The share `lumping` of the dropped fill goes to the diagonal. `work` keeps the factors.
    """
    lower, upper, z = work[:4].reshape(-1, 4), work[4:8].reshape(-1, 4), work[10]
    _eliminate(
        matrix, residual, lowest, x, height, np.float32(lumping), is_new, (lower, upper, work[8], work[9], z)
    )
    h, one = np.uint64(height), np.uint64(1)
    for i in range(len(x) // height - 2, 0, -1):
        k, step = np.uint64((i + 1) * height - 1), _ZERO
        above, beside = _ZERO, z[k + h - one]
        for _ in range(height - 2):
            k -= one
            below, room = z[k + h - one], lowest[k] - x[k]
            step = (
                z[k] - upper[k, 1] * below - upper[k, 2] * beside - upper[k, 3] * above - upper[k, 0] * step
            )
            x[k] = x[k] + step if step > room else lowest[k]
            z[k] = step = step if step > room else room
            above, beside = beside, below


@kernel
def restrict(
    residual: Array,
    lowest: Array,
    x: Array,
    weight: Array,
    along: tuple,
    across: tuple,
    right: Array,
    bound: Array,
) -> None:
    """The coarse problem for a correction. Its bound is the tightest of the fine ones that a node touches (Mandel).

    `along` and `across` give, for each fine column and line, the place of a coarse one and the share of the next.
    """
    (columns, column_shares), (lines, line_shares) = along, across
    height, coarse_height = len(lines), right.shape[1]
    right[:], bound[:] = 0, UNBOUNDED
    sums, tightest = np.empty(coarse_height), np.empty(coarse_height, np.float32)
    for i in range(1, len(columns) - 1):
        sums[:], tightest[:] = 0, UNBOUNDED
        for j in range(1, height - 1):
            k, line, share = np.uint64(i * height + j), lines[j], line_shares[j]
            force, room, following = residual[k] * weight[k], lowest[k] - x[k], line + np.uint32(share > 0)
            sums[line] += (_ONE - share) * force
            sums[following] += share * force
            tightest[line], tightest[following] = max(tightest[line], room), max(tightest[following], room)
        for onward in range(1 + (column_shares[i] > 0)):
            share = column_shares[i] if onward else _ONE - column_shares[i]
            into, limit = right[columns[i] + onward], bound[columns[i] + onward]
            for j in range(coarse_height):
                into[j] += share * sums[j]
                limit[j] = max(limit[j], tightest[j])


@kernel
def prolong(coarse: Array, along: tuple, across: tuple, lowest: Array, x: Array) -> None:
    (columns, column_shares), (lines, line_shares) = along, across
    height, between = len(lines), np.zeros(coarse.shape[1] + 1, np.float32)
    for i in range(2, len(columns) - 2):
        left, right, share = coarse[columns[i]], coarse[columns[i] + 1], column_shares[i]
        for j in range(len(left)):
            between[j] = left[j] + share * (right[j] - left[j])
        for j in range(height):
            k, line = np.uint64(i * height + j), lines[j]
            step = between[line] + line_shares[j] * (between[line + np.uint32(1)] - between[line])
            x[k] = max(x[k] + step, lowest[k])


@kernel
def record(
    x: Array, start: Array, owned: Array, slot: int, iterates: Array, changes: Array, products: Array
) -> None:
    """Keep the newest iterate and its change, and give that change's products with all that are kept."""
    iterate, change = iterates[slot], changes[slot]
    for k in range(len(x)):
        iterate[k], change[k] = x[k], (x[k] - start[k]) * owned[k]
    for other in range(MEMORY):
        total, earlier = 0.0, changes[other]
        for k in range(len(x)):
            total += np.float64(change[k]) * earlier[k]
        products[other] = total


@kernel
def mix(
    products: Array, count: int, gram: Array, iterates: Array, lowest: Array, x: Array, start: Array
) -> None:
    """Anderson's acceleration: the mean of the last iterates whose changes cancel best, after `count` of them."""
    new, one, two = (count - 1) % MEMORY, (count - 2) % MEMORY, (count - 3) % MEMORY
    for other in range(MEMORY):
        gram[new, other] = gram[other, new] = products[other]
    first = second = 0.0
    r1, r2 = gram[new, new] - gram[new, one], gram[new, new] - gram[new, two]
    a11, a22 = r1 - gram[new, one] + gram[one, one], r2 - gram[new, two] + gram[two, two]
    a12 = r1 - gram[new, two] + gram[one, two]
    determinant = a11 * a22 - a12 * a12
    if count > 2 and determinant > 1e-8 * a11 * a22:
        first, second = (r1 * a22 - r2 * a12) / determinant, (r2 * a11 - r1 * a12) / determinant
    elif count > 1 and a11 > 0:
        first = r1 / a11
    older, oldest, c1, c2 = iterates[one], iterates[two], np.float32(first), np.float32(second)
    for k in range(len(x)):
        value = x[k] + c1 * (older[k] - x[k]) + c2 * (oldest[k] - x[k])
        x[k] = start[k] = value if value > lowest[k] else lowest[k]


@kernel
def scatter(values: Array, places: Array, flat: Array) -> None:
    for k in range(len(places)):
        flat[np.uint64(places[k])] = values[k]


@kernel
def begin(u: Array, obstacle: Array, diagonal: Array, mass_diagonal: Array, stiffness: Array) -> None:
    """A residual over `stiffness` is a node's distance from its root. A drift alone can cancel the diagonal."""
    for k in range(len(u)):
        u[k], stiffness[k] = max(u[k], obstacle[k]), max(abs(diagonal[k]), mass_diagonal[k])


@kernel
def add_residual(
    matrices: Array, factors: Array, u: Array, known: Array, height: int, work: Array, force: Array
) -> None:
    for k in range(len(u)):
        work[k] = u[k] - known[k]
    add_product(matrices[0], work, 1.0, height, force)
    for i in range(1, len(matrices)):
        add_product(matrices[i], u, factors[i - 1], height, force)
    # The edges in spot have their values already.
    force[: 2 * height] = force[-2 * height :] = 0


@kernel
def pose(u: Array, obstacle: Array, force: Array, right: Array, lowest: Array) -> None:
    """The problem for the correction to u, in single precision. A node under the obstacle sinks no further."""
    for k in range(len(u)):
        right[k], lowest[k] = TINY - force[k], min(obstacle[k] - u[k], 0.0)


@kernel
def penalize(
    u: Array,
    obstacle: Array,
    strength: float,
    stiffness: Array,
    owned: Array,
    allowed: float,
    force: Array,
    active: Array,
) -> int:
    """Turn the unconstrained residual into the penalized one, as `obstacle/penalty.py` does.

    Returns how many owned nodes are farther than `allowed` from their roots.
    """
    count = 0
    for k in range(len(u)):
        gap, value = u[k] - obstacle[k], force[k]
        is_held = gap * stiffness[k] < value
        held = strength if is_held else 0.0
        value = (value + held * gap) * owned[k]
        force[k], active[k] = value, is_held
        count += abs(value) > allowed * (stiffness[k] + held)
    return count


@kernel
def freeze(
    force: Array, active: Array, strength: float, stiffness: Array, right: Array, lowest: Array
) -> None:
    """Make the correction's problem linear: active nodes go to their own roots, and the others have no bound."""
    for k in range(len(force)):
        right[k] = _PRESSED if active[k] else right[k]
        lowest[k] = -force[k] / (stiffness[k] + strength) if active[k] else UNBOUNDED


@kernel
def correct(
    u: Array, obstacle: Array, strength: float, stiffness: Array, x: Array, lowest: Array, residual: Array
) -> None:
    """Add the correction. A node on its bound then sinks until the penalty balances its residual."""
    for k in range(len(u)):
        value = u[k] + x[k]
        sunk = (residual[k] + strength * (obstacle[k] - value)) / (stiffness[k] + strength)
        u[k] = value + (sunk if (x[k] <= lowest[k]) & (residual[k] <= 0) else 0.0)


@cached_njit(fastmath=True)
def deepest(u: Array, obstacle: Array, owned: Array) -> float:
    depth = 0.0
    for k in range(len(u)):
        depth = max(depth, (obstacle[k] - u[k]) * owned[k])
    return depth


@kernel
def contract(numbers: Array, in_spot: Array, in_variance: Array, nodal: Array, stencil: Array) -> None:
    """Adds up `assembly`'s integrals, times the nodal coefficients. One row of those stands for every spot."""
    last, height = nodal.shape[1] - 1, nodal.shape[2]
    along = np.zeros(height + 2)
    for a in range(stencil.shape[2]):
        for term in range(len(numbers)):
            table = nodal[numbers[term]]
            left, here, right = table[min(max(a - 1, 0), last)], table[min(a, last)], table[min(a + 1, last)]
            for i in range(3):
                x0, x1, x2 = in_spot[term, i, 0, a], in_spot[term, i, 1, a], in_spot[term, i, 2, a]
                for b in range(height):
                    along[b + 1] = x0 * left[b] + x1 * here[b] + x2 * right[b]
                for j in range(3):
                    row, y = stencil[i, j, a], in_variance[term, j]
                    for b in range(height):
                        row[b] += y[0, b] * along[b] + y[1, b] * along[b + 1] + y[2, b] * along[b + 2]


@kernel
def lay_out(
    stencil: Array, first: int, scale: Array, weight: Array, places: Array, entries: Array, matrix: Array
) -> None:
    """From `assembly`'s order and its line `first` to a window's, for the price over `scale` and rows over `weight`."""
    lines = places.shape[1]
    factors, total = np.empty(lines), np.empty(lines)
    for a in range(1, len(scale) - 1):
        column = places[a]
        for b in range(lines):
            factors[b], total[b] = 1 / weight[column[b]], 0.0
        for i in range(3):
            for j in range(3):
                source, target = stencil[i, j, a, first:], matrix[entries[i, j]]
                for b in range(lines):
                    entry = source[b] * scale[a + i - 1] * factors[b]
                    target[column[b]] = entry
                    total[b] += entry
        for b in range(lines):
            matrix[ROW_SUM, column[b]] = total[b]
