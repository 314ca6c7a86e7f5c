"""Artificial diffusion in the variance, of second order, for a variance that hardly diffuses.

A free boundary or a barrier starts a sawtooth across the mesh lines. Mean reversion carries it to theta and
magnifies it on the way, and the error then changes erratically with the mesh. The term kappa h^2 / 2 u_yy damps
the sawtooth faster than it travels. It is zero on what is linear in y, and extrapolation removes the rest.
"""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.obstacle.operator import Rows
from vi_heston.problem import Problem

# Below this 2 kappa y / sigma^2, the variance's own diffusion does as much on cells up to 0.45 y high.
_LEAST_DRIFT_RATIO = 10.0


def damping_rate(problem: Problem) -> float:
    """The multiple of h^2 u_yy to add."""
    scales, option = problem.scales, problem.option
    is_smooth = option.exercise == "european" and not option.barrier
    drift = 2 * scales.reversion * problem.typical_variance
    return 0.0 if is_smooth or drift <= _LEAST_DRIFT_RATIO * scales.roughness**2 else scales.reversion / 2


def damping_bands(variances: Array) -> Array:
    """-h^2 u_yy by differences: [the line below, itself or the one above, line]."""
    below, above = np.diff(variances)[:-1], np.diff(variances)[1:]
    return np.pad(2 * np.array([-above, below + above, -below]) / (below + above), ((0, 0), (1, 1)))


def add_damping(entries: Array, rows: Rows, strip: Strip, strengths: Array) -> None:
    """Add the bands, times each row's strength."""
    lengths, bands = np.diff(rows.starts), damping_bands(strip.variance_lines)
    lines, columns = (
        strip.from_stored(index) for index in np.meshgrid(strip.rows, range(strip.width), indexing="ij")
    )
    inner = np.clip(lines, 1, len(strip.variance_lines) - 2)
    for offset, band in enumerate(bands, -1):
        places = np.flatnonzero(rows.columns == np.repeat(strip.number(inner + offset, columns), lengths))
        entries[places] += (strengths * band[lines])[np.searchsorted(rows.starts, places, side="right") - 1]
