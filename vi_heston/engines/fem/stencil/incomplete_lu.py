"""One sweep of projected, modified incomplete LU, for A x >= right and x >= lowest with one of them an equality.

It is Brennan and Schwartz's method in any dimension. The elimination runs towards the exercise region, and decides
as it goes which nodes stay on their bound. Those pass nothing on, so one sweep can free many nodes.

A has the pattern of a 9-point or a 27-point stencil, and so have its factors. A row's entries are indexed by the
neighbouring line, and then by the node below, beside or above. Half of those lines come earlier, and half later.
"""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.stencil.jit import inlined, ordered_kernel

_ZERO, _UNIT = np.float32(0), np.float32(1)
_ONE, _TWO = np.uint64(1), np.uint64(2)
# How many lines on a freed or held node still changes the factors enough to matter.
_STALE_LINES = 2


class Factors(NamedTuple):
    """The factors L and U of one grid, and the sweep's work arrays. U has a unit diagonal."""

    lower: Array
    """L's entries, indexed [node, entry]: three for each earlier line, and one for the node below, over the pivot."""
    upper: Array
    """U's entries: three for each later line, and then one for the node above."""
    inverse_pivots: Array
    is_free: Array
    """1 at the nodes that are off their bound, and otherwise 0."""
    steps: Array
    """The forward substitution's result, and then the sweep's step."""
    staleness: Array
    """For each line, through how many more lines a change of the free nodes is felt."""
    rows: Array
    """A's entries on one line, [neighbouring line, 3, node]. One more line gathers the fill that is no neighbour."""
    offsets: tuple[Any, ...]
    """How many lines further each later line is. The earlier lines mirror them."""
    targets: Array
    """The neighbouring line that an earlier line's later line is."""


@cache
def _neighbouring_lines(dimension: int) -> tuple[Array, Array]:
    """Return the steps along the spot and the second factor to each later line, and `Factors.targets`."""
    steps = list(product((-1, 0, 1), repeat=dimension - 1))
    half = len(steps) // 2
    sums = [
        [tuple(np.add(earlier, later).tolist()) for later in steps[half + 1 :]] for earlier in steps[:half]
    ]
    targets = [[steps.index(step) if step in steps else len(steps) for step in row] for row in sums]
    return np.array(steps[half + 1 :]), np.array(targets, np.uint64)


def blank_factors(shape: tuple[int, ...], dimension: int) -> Factors:
    """Allocate the factors for ghosted arrays of the shape [column, plane, node]."""
    columns, planes, height = shape
    size = columns * planes * height
    later, targets = _neighbouring_lines(dimension)
    return Factors(
        lower=np.zeros((size, 3 * len(later) + 1), np.float32),
        upper=np.zeros((size, 3 * len(later) + 1), np.float32),
        inverse_pivots=np.zeros(size, np.float32),
        is_free=np.zeros(size, np.float32),
        steps=np.zeros(size, np.float32),
        staleness=np.zeros(columns * planes, np.int64),
        rows=np.zeros((2 * len(later) + 2, 3, height), np.float32),
        # A tuple's length is known to the compiler, which then unrolls the loops over neighbouring lines.
        offsets=tuple((later @ [planes, 1][: dimension - 1]).astype(np.uint64)),
        targets=targets,
    )


@inlined
def _build_rows(along: Array, across: Array, column: Any, plane: Any, rows: Array) -> None:
    """Multiply out the Kronecker terms on one line."""
    flat, size = rows.reshape(-1), np.uint64(across.shape[2])
    for k in range(np.uint64(len(flat))):
        flat[k] = 0
    for t in range(across.shape[1]):
        left, middle, right = along[column, t, 0], along[column, t, 1], along[column, t, 2]
        for k in range(size):
            entry = across[plane, t, k]
            flat[k] += left * entry
            flat[size + k] += middle * entry
            flat[_TWO * size + k] += right * entry


@inlined
def _eliminate_earlier_line(f: Factors, earlier: int, node: Any, k: Any) -> tuple[Any, Any]:
    """Eliminate a row's entries a, b and c on one earlier line. Return the dropped fill, and L times the steps."""
    rows, upper, is_free, half = f.rows, f.upper, f.is_free, len(f.offsets)
    q = node - f.offsets[half - 1 - earlier] * np.uint64(rows.shape[2])
    p, r = q - _ONE, q + _ONE
    a = rows[earlier, 0, k] * is_free[p]
    b = (rows[earlier, 1, k] - a * upper[p, 3 * half]) * is_free[q]
    c = (rows[earlier, 2, k] - b * upper[q, 3 * half]) * is_free[r]
    f.lower[node, 3 * earlier], f.lower[node, 3 * earlier + 1], f.lower[node, 3 * earlier + 2] = a, b, c
    two_below, two_above = _ZERO, c * upper[r, 3 * half]
    for later in range(half):
        target, j = f.targets[earlier, later], 3 * later
        two_below += a * upper[p, j]
        rows[target, 0, k] -= a * upper[p, j + 1] + b * upper[q, j]
        rows[target, 1, k] -= a * upper[p, j + 2] + b * upper[q, j + 1] + c * upper[r, j]
        rows[target, 2, k] -= b * upper[q, j + 2] + c * upper[r, j + 1]
        two_above += c * upper[r, j + 2]
    # Fill towards a held node is no loss. The earlier line says which nodes two places away are held.
    dropped = two_below * is_free[max(p, _ONE) - _ONE] + two_above * is_free[r + _ONE]
    return dropped, a * f.steps[p] + b * f.steps[q] + c * f.steps[r]


@inlined
def _factor_line(f: Factors, arrays: Any, relaxation: Any, start: Any, first: Any, last: Any) -> bool:
    """Factor a line and substitute forwards, deciding which nodes are held. Return whether any changed its state."""
    residual, lowest, x = arrays
    rows, upper, half = f.rows, f.upper, len(f.offsets)
    # These belong to the node below: U's entry for this node, and its entries summed over the later lines.
    above = later_below = later_beside = later_above = step = is_free = was_free = _ZERO
    has_changed = False
    for k in range(first, last):
        node, dropped = start + k, _ZERO
        push = residual[node]
        for earlier in range(half):
            more_dropped, known = _eliminate_earlier_line(f, earlier, node, k)
            dropped += more_dropped
            push -= known
        if half > 1:
            dropped -= rows[2 * half + 1, 0, k] + rows[2 * half + 1, 1, k] + rows[2 * half + 1, 2, k]
        below = beside = beyond = _ZERO
        for later in range(half + 1, 2 * half + 1):
            below += rows[later, 0, k]
            beside += rows[later, 1, k]
            beyond += rows[later, 2, k]
        d = rows[half, 0, k] * is_free
        pivot = rows[half, 1, k] - relaxation * dropped - d * (above + relaxation * later_below * was_free)
        above, later_below, later_beside = (
            rows[half, 2, k],
            below - d * later_beside,
            beside - d * later_above,
        )
        # Along a stiff line, pivots that once fall below the rest of their row go on falling through zero.
        pivot = max(pivot, max(-later_beside, -above - beyond - later_below * is_free - later_beside))
        push -= d * step
        was_free = is_free
        is_free = _UNIT if push > pivot * (lowest[node] - x[node]) else _ZERO
        has_changed |= is_free != f.is_free[node]
        inverse = _UNIT / pivot
        above, step = above * inverse, push * inverse
        later_below, later_beside, later_above = (
            later_below * inverse,
            later_beside * inverse,
            beyond * inverse,
        )
        f.inverse_pivots[node], f.is_free[node], f.steps[node] = inverse, is_free, step
        f.lower[node, 3 * half], upper[node, 3 * half] = d * inverse, above
        for later in range(half):
            line, j = half + 1 + later, 3 * later
            upper[node, j] = (rows[line, 0, k] - d * upper[node - _ONE, j + 1]) * inverse
            upper[node, j + 1] = (rows[line, 1, k] - d * upper[node - _ONE, j + 2]) * inverse
            upper[node, j + 2] = rows[line, 2, k] * inverse
    return has_changed


@inlined
def _reuse_line(f: Factors, arrays: Any, start: Any, first: Any, last: Any) -> bool:
    """Substitute forwards with a line's stored factors. Return whether they still hold the right nodes."""
    residual, lowest, x = arrays
    lower, steps, half, height = f.lower, f.steps, len(f.offsets), np.uint64(f.rows.shape[2])
    step, has_changed = _ZERO, False
    for node in range(start + first, start + last):
        push = residual[node]
        for earlier in range(half):
            q, j = node - f.offsets[half - 1 - earlier] * height, 3 * earlier
            push -= lower[node, j] * steps[q - _ONE] + lower[node, j + 1] * steps[q]
            push -= lower[node, j + 2] * steps[q + _ONE]
        steps[node] = step = f.inverse_pivots[node] * push - lower[node, 3 * half] * step
        has_changed |= (step > lowest[node] - x[node]) != (f.is_free[node] > 0)
    return not has_changed


@inlined
def _substitute_backwards(f: Factors, lowest: Array, x: Array, start: Any, first: Any, last: Any) -> None:
    """Solve a line with U, keep each node above its bound, and add the step to x."""
    upper, steps, half, height = f.upper, f.steps, len(f.offsets), np.uint64(f.rows.shape[2])
    step, node = _ZERO, start + last
    for _ in range(last - first):
        node -= _ONE
        known, room = steps[node], lowest[node] - x[node]
        for later in range(half):
            q, j = node + f.offsets[later] * height, 3 * later
            known -= upper[node, j] * steps[q - _ONE] + upper[node, j + 1] * steps[q]
            known -= upper[node, j + 2] * steps[q + _ONE]
        step = known - upper[node, 3 * half] * step
        x[node] = x[node] + step if step > room else lowest[node]
        steps[node] = step = step if step > room else room


@ordered_kernel
def sweep(
    along: Array,
    across: Array,
    added: Array,
    residual: Array,
    lowest: Array,
    x: Array,
    swept: Array,
    relaxation: float,
    is_new: bool,
    *factors: Any,
) -> None:
    """Improve x, whose residual is given. The arrays over the nodes are ghosted, and in single precision.

    `across` is [plane, term, entry and node], and `added` joins A's diagonal unless it is empty. The share
    `relaxation` of the dropped fill goes to the pivot. A line is factored again if the matrix `is_new`, or if a node
    on it or shortly before it is freed or held.
    """
    f, arrays = Factors(*factors), (residual, lowest, x)
    planes, height = np.uint64(len(across)), np.uint64(f.rows.shape[2])
    first, last = swept[2, 0], swept[2, 1]
    for column in range(swept[0, 0], swept[0, 1]):
        for plane in range(swept[1, 0], swept[1, 1]):
            line, staleness = column * planes + plane, 0
            for offset in f.offsets:
                staleness = max(staleness, f.staleness[line - offset])
            f.staleness[line] = max(staleness - 1, 0)
            if not (is_new or staleness) and _reuse_line(f, arrays, line * height, first, last):
                continue
            _build_rows(along, across, column, plane, f.rows)
            if len(added):
                for k in range(first, last):
                    f.rows[len(f.offsets), 1, k] += added[line * height + k]
            if _factor_line(f, arrays, np.float32(relaxation), line * height, first, last):
                f.staleness[line] = _STALE_LINES
    for column in range(swept[0, 1] - swept[0, 0]):
        for plane in range(swept[1, 1] - swept[1, 0]):
            line = (swept[0, 1] - _ONE - column) * planes + swept[1, 1] - _ONE - plane
            _substitute_backwards(f, lowest, x, line * height, first, last)
