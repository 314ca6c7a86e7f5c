"""This module finds where the raw solution touches the payoff: runs of nodes on each line of constant variance."""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at, is_never_negative, may_exercise
from vi_heston.results import Field


class Runs(NamedTuple):
    """Lists for each run of contact its line, its first and last node, and the region that it belongs to."""

    lines: Array
    first: Array
    last: Array
    regions: list[tuple[int, int]]


def is_event(problem: Problem, time: float) -> bool:
    """Return whether this time is an exercise date or a dividend's date.

    On such a date the field holds the value of holding on, which crosses the payoff at an angle.
    """
    return problem.option.is_exercise_date(time) or bool(dividend_at(problem, time))


def waiting_cost(problem: Problem, field: Field, frame: int, spots: Array) -> Array:
    """Return what waiting costs a year, on a straight piece of the payoff psi and without jumps.

    r (psi - S psi') + q S psi',   which is r K - q S for a put
    """
    table = problem.option.payoff_table
    model = problem.model
    time = field.times[frame]
    assert table is not None
    shares = spots * table.slope(spots)
    rate = model.rate_curve.forward(time)
    factor = problem.second_factor
    if factor and field.cut:
        rate = rate + factor.discount(field.cut.coordinates[frame])
    return rate * (table(spots) - shares) + model.yield_curve.forward(time) * shares


def at_concave_kink(problem: Problem, spots: Array) -> Array:
    """Return whether each spot lies at a concave kink or a step of the payoff."""
    if (table := problem.option.payoff_table) is None:
        return np.zeros(spots.shape, dtype=bool)
    return (np.abs(spots[..., None] / table.peaks - 1) < 1e-9).any(axis=-1)


def _extrapolates_to_contact(spots: Array, excess: Array, noise: float) -> Array:
    """Return whether the two nodes next to each end of a line lead down to the payoff too, by linear extrapolation.

    The values at the ends cannot tell, since they leave out the discount's volatility.
    """
    near, far = excess[:, [1, -2]], excess[:, [2, -3]]
    reach = (spots[[0, -1]] - spots[[1, -2]]) / (spots[[1, -2]] - spots[[2, -3]])
    return np.minimum(near, near + reach * (near - far)) <= noise


def exercised_nodes(problem: Problem, field: Field, frame: int, noise: float) -> Array:
    """Return a mask [line, spot] of the nodes at which the holder exercises.

    Not all contact is exercise: where waiting is free, the price can meet the payoff within rounding.
    """
    option = problem.option
    time = float(field.times[frame])
    values = field.values[frame]
    payoff = option.payoff_at(time, field.spots, field.variances[:, None])
    if not may_exercise(problem, time):
        return np.zeros(values.shape, dtype=bool)
    pays = payoff > 0 if is_never_negative(problem) else payoff != 0
    if option.has_matured(time):
        return payoff > 0
    factor = problem.second_factor
    if factor and factor.discounts:
        pays[:, [0, -1]] &= _extrapolates_to_contact(field.spots, values - payoff, noise)
    if is_event(problem, time):
        return pays & (values < payoff - noise)
    is_costly = np.ones(len(field.spots), dtype=bool)
    if option.payoff_table and (factor is None or factor.has_exact_bonds):
        cost = waiting_cost(problem, field, frame, field.spots)
        is_costly = (cost > 1e-14 * option.strike) | at_concave_kink(problem, field.spots)
    pays &= is_costly
    nodes = field.contact[frame] & pays
    # The two end nodes are given their values, and take part in no contact of their own.
    for end, inner in ((0, 1), (-1, -2)):
        is_barrier = option.barrier is not None and option.barrier.lies_at(field.spots[end])
        touches = pays[:, end] & (values[:, end] <= payoff[:, end] + 1e-12 * np.abs(payoff[:, end]))
        nodes[:, end] = (nodes[:, inner] & is_costly[end]) | (
            touches & (not is_barrier and option.payoff_table is not None)
        )
    return nodes


def find_runs(problem: Problem, spots: Array, nodes: Array) -> Runs:
    """Find the runs of exercised nodes on each line, and label each with its region.

    No region holds a convex kink of the payoff, so the kinks to its left tell a region from the others.
    """
    steps = np.diff(nodes.astype(np.int8), axis=1, prepend=0, append=0)
    lines, first = np.nonzero(steps == 1)
    last = np.nonzero(steps == -1)[1] - 1
    table = problem.option.payoff_table
    sides = np.zeros(len(lines), dtype=int)
    if table:
        kinks, changes = table.kinks
        sides = np.searchsorted(kinks[changes > 0], (spots[first] + spots[last]) / 2)
    is_new = np.append(True, (np.diff(lines) != 0) | (np.diff(sides) != 0))[: len(lines)]
    if table and table.is_convex and problem.is_heston and not problem.option.barrier:
        # A convex price meets each straight piece in one interval; holes in it are rounding.
        last = last[np.roll(is_new, -1)]
        lines = lines[is_new]
        first = first[is_new]
        sides = sides[is_new]
        is_new = is_new[is_new]
    places = np.arange(len(lines))
    order = places - np.maximum.accumulate(np.where(is_new, places, 0))
    return Runs(lines, first, last, list(zip(sides.tolist(), order.tolist(), strict=True)))
