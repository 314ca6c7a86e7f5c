"""The option as data for the obstacle problem: terminal value, obstacle, edge values and events."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import lines
from vi_heston.engines.fem.formulation.edge_lines import EdgeLines
from vi_heston.engines.fem.formulation.far_field import FarField
from vi_heston.engines.fem.formulation.jumps import JumpIntegral
from vi_heston.engines.fem.mesh.partition import Partition
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.parallel import Comm, collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    breaks_at_maturity,
    dividend_at,
    is_never_negative,
    price_size,
    value_at_maturity,
)
from vi_heston.problem.breaks import lasting_breaks


class ObstacleData:
    """Arrays hold prices over `unit` at the owned nodes. Jumps and dividends need the partition to be a strip."""

    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        partition: Partition,
        time_grid: TimeGrid,
        on_barrier: tuple[bool, bool],
        sized_by: Problem | None = None,
    ) -> None:
        """The unit is that of `sized_by`, by default the problem's own."""
        self.sized_by = sized_by or problem
        self.problem, self.comm, self.partition, self.time_grid = problem, comm, partition, time_grid
        option = self.option = problem.option
        self._spots, self._variances, edge = (
            option.strike * partition.spots,
            partition.variances,
            partition.on_edge,
        )
        self.unit = price_size(self.sized_by, self._spots)
        self._unit_on_edge = self.unit[edge]
        self._payoff = option.payoff_at(option.maturity, self._spots, self._variances) / self.unit
        # A price is positive unaided. Holding it at zero would only rectify the scheme's ripples into a bias.
        self._obstacle = (
            np.where(self._payoff > 0, self._payoff, -1.0) if is_never_negative(problem) else self._payoff
        )
        self.far_field = (
            EdgeLines(problem, time_grid, partition)
            if callable(option.payoff) and isinstance(partition, Strip) and not problem.has_rate_axis
            else FarField(problem, time_grid, self._spots[edge], self._variances[edge])
        )
        self._rebate = option.barrier.rebate if option.barrier else 0.0
        self.on_barrier = option.barrier.lies_at(self._spots[edge]) if option.barrier else None
        self.jumps, self._source = None, None
        if problem.model.active_jumps and isinstance(partition, Strip):
            unit = partition.by_line(self.unit)[0]
            self.jumps = JumpIntegral(problem.model.active_jumps, partition, unit, on_barrier)
            if self._rebate:
                self._source = partition.from_stored(
                    np.tile(self.jumps.intensity * self._rebate * self.jumps.knocked_out, len(partition.rows))
                )

    def by_line(self, values: Array) -> Array:
        assert isinstance(self.partition, Strip)
        return self.partition.by_line(values * self.unit)

    def line_spots(self) -> Array:
        assert isinstance(self.partition, Strip)
        return self.option.strike * self.partition.spot_lines

    def from_lines(self, prices: Array) -> Array:
        return self.partition.from_stored(prices) / self.unit

    def on_all_nodes(self, stored: Array) -> Array:
        """Stored values as a checkpoint takes them: one for each node of the mesh that this rank owns."""
        return stored

    def on_own_nodes(self, stored: Array) -> Array:
        return stored

    def terminal(self) -> Array:
        """On a barrier it is the limit from inside, which is what the weak form integrates."""
        barrier, end = self.option.barrier, self.option.maturity
        just_before = end - 2 * self.option.date_tolerance
        if self.option.type is not None and not (dividend_at(self.problem, end) or self.option.knock_in):
            return self._payoff
        low, high = (barrier.lower or 0, barrier.upper or np.inf) if barrier else (0, np.inf)

        def value(spots: Array, variances: Array) -> Array:
            inside = np.clip(spots, low * (1 + 1e-12), high * (1 - 1e-12))
            final = value_at_maturity(self.problem, inside, variances).price
            if callable(self.option.payoff) and self.is_american_at(just_before):
                return np.maximum(final, self.option.payoff_at(just_before, inside, variances))
            return final

        if not isinstance(self.partition, Strip):
            return value(self._spots, self._variances) / self.unit
        final = self._averaged(value)
        if self.is_american_at(just_before):
            # The holder takes a step as the spot touches it, so its node keeps the higher side.
            on_peak = np.isclose(self._spots[:, None], lasting_breaks(self.problem), rtol=1e-9).any(axis=1)
            final[on_peak] = np.maximum(final, self._payoff)[on_peak]
        return final

    def _averaged(self, function: Callable[[Array, Array], Array]) -> Array:
        assert isinstance(self.partition, Strip)
        spots, variances = self.line_spots(), self.partition.by_line(self._variances)[:, :1]
        return self.from_lines(
            lines.averaged(
                lambda s: function(*np.broadcast_arrays(s, variances)),
                spots,
                breaks_at_maturity(self.problem),
            )
        )

    def is_american_at(self, time: float) -> bool:
        return self.option.is_american_at(time) and not self.option.knock_in

    def payoff(self, step: int, side: int = 0) -> Array:
        """With `side` -1 or 1, the limit from before or after this step's time, at which a function may jump."""
        if not self.option.payoff_varies_in_time:
            return self._payoff
        time = np.clip(
            self.time_grid.times[step] + side * 2 * self.option.date_tolerance, 0, self.option.maturity
        )
        with collective_errors(self.comm):
            return self.option.payoff_at(time, self._spots, self._variances) / self.unit

    def obstacle(self, step: int) -> Array | None:
        if not self.is_american_at(self.time_grid.times[step]):
            return None
        return (
            self.payoff(step, int(step in self.time_grid.events))
            if self.option.payoff_varies_in_time
            else self._obstacle
        )

    def edge_values(self, step: int) -> Array:
        with collective_errors(self.comm) if callable(self.option.payoff) else nullcontext():
            values = self.far_field.values(step)
        if self.on_barrier is not None:
            values = np.where(self.on_barrier, self._rebate, values)
        return values / self._unit_on_edge

    def source(self, step: int) -> Array | None:
        return self._source

    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array:
        """The values, or their rate of change, as functions of the spot before this step's dividend."""
        drop, barrier = self.time_grid.events[step].dividend, self.option.barrier
        if not drop:
            return values
        assert isinstance(self.partition, Strip)
        spots = self.line_spots()
        moved = lines.shifted(self.by_line(values), spots, drop)
        if barrier and barrier.lower:
            # The dividend knocks the option out below one spot, which may lie inside a node's own stretch.
            ends = np.concatenate([spots[:1], (spots[1:] + spots[:-1]) / 2, spots[-1:]])
            out = np.clip((barrier.lower + drop - ends[:-1]) / np.diff(ends), 0, 1)
            ended = np.full(moved.shape, self._rebate * is_price)
            if is_price and self.time_grid.events[step].exercise:
                # The holder chooses on each side of that spot, before the two sides are averaged.
                payoff = np.where((out > 0) & (out < 1), self.by_line(self.payoff(step)), -np.inf)
                moved, ended = np.maximum(moved, payoff), np.maximum(ended, payoff)
            moved += out * (ended - moved)
        return self.from_lines(moved)

    def before_exercise(self, step: int, values: Array) -> Array:
        if not self.time_grid.events[step].exercise:
            return values
        payoff = self.payoff(step, -1 if self.option.exercise == "american" else 0)
        if is_never_negative(self.problem):
            payoff = np.where(payoff > 0, payoff, np.minimum(values, 0))
        if not isinstance(self.partition, Strip) or self.option.exercise == "american":
            return np.maximum(values, payoff)
        nodes, held = self.line_spots(), self.by_line(values)
        is_floored = is_never_negative(self.problem)

        def best(spots: Array, variances: Array) -> Array:
            offer = self.option.payoff_at(self.time_grid.times[step], spots, variances)
            holding = lines.linear(held, nodes, spots[0])
            return np.where((offer > holding) & ((offer > 0) | (not is_floored)), offer, holding)

        with collective_errors(self.comm):
            return self._averaged(best)
