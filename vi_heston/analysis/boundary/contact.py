"""Where the raw solution touches the payoff: runs of nodes on each mesh line of constant variance."""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at, is_never_negative, may_exercise
from vi_heston.results import Field


class Runs(NamedTuple):
    """For each run: its line, its first and last node, and the region that it belongs to."""

    lines: Array
    first: Array
    last: Array
    regions: list[tuple[int, int]]


def is_event(problem: Problem, time: float) -> bool:
    """On such a date the field holds the value of holding on, which crosses the payoff at an angle."""
    return problem.option.is_exercise_date(time) or bool(dividend_at(problem, time))


def waiting_cost(problem: Problem, field: Field, frame: int, spots: Array) -> Array:
    """r K - q S for a put: what waiting costs a year, on a straight piece of the payoff and without jumps."""
    table, model, time = problem.option.payoff_table, problem.model, field.times[frame]
    assert table is not None
    shares = spots * table.slope(spots)
    rate = model.rate_curve.forward(time) + (0 if field.rate_offsets is None else field.rate_offsets[frame])
    return rate * (table(spots) - shares) + model.yield_curve.forward(time) * shares


def at_concave_kink(problem: Problem, spots: Array) -> Array:
    """Or at a step of the payoff."""
    if (table := problem.option.payoff_table) is None:
        return np.zeros(spots.shape, dtype=bool)
    return (np.abs(spots[..., None] / table.peaks - 1) < 1e-9).any(axis=-1)


def _ends_are_borne_out(spots: Array, excess: Array, noise: float) -> Array:
    """The ends' values leave out the rate's volatility. Do the next two nodes also lead down to the payoff there?"""
    near, far = excess[:, [1, -2]], excess[:, [2, -3]]
    reach = (spots[[0, -1]] - spots[[1, -2]]) / (spots[[1, -2]] - spots[[2, -3]])
    return np.minimum(near, near + reach * (near - far)) <= noise


def exercised_nodes(problem: Problem, field: Field, frame: int, noise: float) -> Array:
    """Contact that is exercise. Where waiting is free, the price can meet the payoff within rounding."""
    option, time, values = problem.option, float(field.times[frame]), field.values[frame]
    payoff = option.payoff_at(time, field.spots, field.variances[:, None])
    if not may_exercise(problem, time):
        return np.zeros(values.shape, dtype=bool)
    pays = payoff > 0 if is_never_negative(problem) else payoff != 0
    if option.has_matured(time):
        return payoff > 0
    if problem.has_rate_axis:
        pays[:, [0, -1]] &= _ends_are_borne_out(field.spots, values - payoff, noise)
    if is_event(problem, time):
        return pays & (values < payoff - noise)
    if option.payoff_table:
        cost = waiting_cost(problem, field, frame, field.spots)
        pays &= (cost > 1e-14 * option.strike) | at_concave_kink(problem, field.spots)
    nodes = field.contact[frame] & pays
    # The two end nodes are given their values, and take part in no contact of their own.
    for end, inner in ((0, 1), (-1, -2)):
        is_barrier = option.barrier is not None and option.barrier.lies_at(field.spots[end])
        touches = pays[:, end] & (values[:, end] <= payoff[:, end] + 1e-12 * np.abs(payoff[:, end]))
        nodes[:, end] = nodes[:, inner] | (touches & (not is_barrier and option.payoff_table is not None))
    return nodes


def find_runs(problem: Problem, spots: Array, nodes: Array) -> Runs:
    """No region holds a convex kink of the payoff, so the kinks to its left tell a region from the others."""
    steps = np.diff(nodes.astype(np.int8), axis=1, prepend=0, append=0)
    (lines, first), last = np.nonzero(steps == 1), np.nonzero(steps == -1)[1] - 1
    table, sides = problem.option.payoff_table, np.zeros(len(lines), dtype=int)
    if table:
        kinks, changes = table.kinks
        sides = np.searchsorted(kinks[changes > 0], (spots[first] + spots[last]) / 2)
    is_new = np.append(True, (np.diff(lines) != 0) | (np.diff(sides) != 0))[: len(lines)]
    if table and table.is_convex and problem.is_heston and not problem.option.barrier:
        # A convex price meets each straight piece in one interval; holes in it are rounding.
        last = last[np.roll(is_new, -1)]
        lines, first, sides, is_new = lines[is_new], first[is_new], sides[is_new], is_new[is_new]
    places = np.arange(len(lines))
    order = places - np.maximum.accumulate(np.where(is_new, places, 0))
    return Runs(lines, first, last, list(zip(sides.tolist(), order.tolist(), strict=True)))
