"""Backward induction on one grid and one pair of trees."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice import correlations, rate_lattice, variance_lattice
from vi_heston.engines.hybrid.tree.contract import Contract
from vi_heston.engines.hybrid.tree.grid import Grid
from vi_heston.engines.hybrid.tree.jump_integral import JumpIntegral
from vi_heston.engines.hybrid.tree.schedule import Schedule
from vi_heston.engines.hybrid.tree.step import Scheme, expectation, implicit_step
from vi_heston.errors import SolveError
from vi_heston.problem import Problem


@dataclass(frozen=True, eq=False)
class Level:
    """One discretization, with `counts` steps between the dates of the schedule."""

    schedule: Schedule
    counts: Array
    grid: Grid
    tail: float
    """Nodes less likely than this are left out."""
    jump_repeats: int
    from_zero: bool = False
    """See `variance_lattice`."""
    exact_forward: bool = False
    """Move each node's drift by O(h), so that the step keeps the discounted spot a martingale exactly."""

    @property
    def steps(self) -> int:
        return int(self.counts.sum())


def holding_value(
    problem: Problem, variance: float, level: Level, progress: Callable[[int, int], None]
) -> Array:
    """The value on the grid of not exercising at the valuation time."""
    model, grid, times = problem.model, level.grid, level.schedule.times(level.counts)
    ys = variance_lattice(model, variance, times, tail=level.tail, from_zero=level.from_zero)
    rs = rate_lattice(model, times, tail=level.tail)
    contract, events = Contract(problem, grid), level.schedule.events_by_step(level.counts)
    steps = np.diff(times)
    yields = model._yields.between(times[:-1], times[1:]) / steps
    jumps = model._jumps and JumpIntegral(
        model._jumps, grid, contract.rebate, level.jump_repeats, steps.max()
    )
    scheme = Scheme(
        *(grid.dx, grid.baseline, grid.walls, float(contract.rebate), correlations(model)),
        compensator=model._jumps._compensator if model._jumps else 0.0,
        upwind=problem.engine.scheme == "upwind",
        exact_forward=level.exact_forward,
    )

    values = contract.at_maturity(ys.value[ys.nodes(len(steps))], np.diff(rs.first)[-1])
    for n in reversed(range(len(steps))):
        variances = ys.value[ys.nodes(n)]
        rows, growth = expectation(scheme, ys, rs, n, values.reshape(-1, grid.size))
        if jumps:
            jumps.apply(rows, steps[n])
            growth *= jumps.growth(steps[n])
        obstacle = contract.obstacle(times[n], variances)
        if not implicit_step(scheme, ys, rs, n, steps[n], yields[n], rows, growth, obstacle):
            raise SolveError(f"engine.steps = {len(steps)} is too few for the drift of this model. Raise it.")
        values = rows.reshape(len(variances), -1, grid.size)
        if n in events:
            values = np.ascontiguousarray(contract.before(events[n], values, times[n], variances))
        progress(len(steps) - n, len(steps))
    if not np.isfinite(values).all():
        raise SolveError(f"the tree overflowed with {len(steps)} steps. Raise engine.steps.")
    return values[0, 0]
