"""The option as data for the obstacle problem: terminal value, obstacle, edge values and events."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import lines
from vi_heston.engines.fem.formulation.edge_lines import EdgeLines
from vi_heston.engines.fem.formulation.far_field import FarField
from vi_heston.engines.fem.formulation.jumps import JumpIntegral
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.partition import Partition
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    breaks_at_maturity,
    dividend_at,
    is_never_negative,
    price_size,
    value_at_maturity,
)
from vi_heston.problem.breaks import lasting_breaks
from vi_heston.results.interpolation import cell_of


class ObstacleData:
    """Gives the option's terminal value, obstacle, edge values and events on one rank's nodes.

    Arrays hold prices over `unit` at the owned nodes. Jumps and dividends need a tensor grid. Making it involves no
    other rank. Every rank has to call its methods.
    """

    def __init__(
        self,
        problem: Problem,
        partition: Partition,
        time_grid: TimeGrid,
        on_barrier: tuple[bool, bool],
        sized_by: Problem | None = None,
    ) -> None:
        """Take the unit from the problem `sized_by`, by default this one."""
        self.problem = problem
        self.sized_by = sized_by or problem
        self.partition = partition
        self.comm = partition.comm
        self.time_grid = time_grid
        option = self.option = problem.option
        self._is_on_grid = isinstance(partition, Layout)
        spots, variances, *second = self._coordinates()
        edge = partition.on_edge
        self.unit = price_size(self.sized_by, spots)
        self._unit_on_edge = self.unit[edge]
        self._payoff = option.payoff_at(option.maturity, spots, variances) / self.unit
        # A price is positive unaided. Holding it at zero would only rectify the scheme's ripples into a bias.
        self._obstacle = (
            np.where(self._payoff > 0, self._payoff, -1.0) if is_never_negative(problem) else self._payoff
        )
        self.far_field = (
            EdgeLines(problem, time_grid, self.layout)
            if callable(option.payoff) and self._is_on_grid and not second
            else FarField(problem, time_grid, *(own[edge] for own in (spots, variances, *second)))
        )
        self._rebate = option.barrier.rebate if option.barrier else 0.0
        self.on_barrier = option.barrier.lies_at(spots[edge]) if option.barrier else None
        self.jumps: JumpIntegral | None = None
        self._source = None
        if law := problem.model.active_jumps:
            self.jumps = JumpIntegral(law, self.layout, self.line_units, on_barrier)
            if self._rebate:
                self._source = self.layout.at_nodes(0, law.intensity * self._rebate * self.jumps.knocked_out)

    def _coordinates(self) -> list[Array]:
        """Return the spot, in currency, and each factor at the owned nodes."""
        spots, *factors = map(self.partition.coordinates, range(self.partition.dimension))
        return [self.option.strike * spots, *factors]

    @cached_property
    def _payoff_arguments(self) -> list[Array]:
        return self._coordinates()[:2]

    @property
    def layout(self) -> Layout:
        assert isinstance(self.partition, Layout)
        return self.partition

    @cached_property
    def line_spots(self) -> Array:
        """All the spots of a tensor grid, in currency."""
        return self.option.strike * self.layout.axes[0]

    @cached_property
    def line_units(self) -> Array:
        """The unit of price at each of `line_spots`."""
        return price_size(self.sized_by, self.line_spots)

    def by_line(self, values: Array) -> Array:
        """Return values as prices on whole lines, indexed [line, spot]."""
        return self.layout.by_line(values * self.unit)

    def from_lines(self, prices: Array) -> Array:
        """Return prices on whole lines as values at the owned nodes. This is the inverse of `by_line`."""
        return self.layout.from_lines(prices) / self.unit

    def on_all_nodes(self, stored: Array) -> Array:
        """Return stored values as a checkpoint takes them: one for each node of the mesh that this rank owns."""
        return stored

    def on_own_nodes(self, stored: Array) -> Array:
        """Return a checkpoint's values at the nodes of these data. This is the inverse of `on_all_nodes`."""
        return stored

    def terminal(self) -> Array:
        """Return the value at the maturity. On a barrier it is the limit from inside, as the weak form needs."""
        barrier = self.option.barrier
        end = self.option.maturity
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

        if not self._is_on_grid:
            with collective_errors(self.comm):
                return value(*self._payoff_arguments) / self.unit
        final = self._averaged(value)
        if self.is_american_at(just_before) and callable(self.option.payoff):
            # Averaging lifts a concave payoff off the obstacle, and would open a false hole in the exercise region.
            cells = cell_of(self.line_spots, breaks_at_maturity(self.problem))
            is_smooth = ~np.isin(np.arange(len(self.line_spots)), cells[:, None] + np.arange(-1, 3))
            with collective_errors(self.comm):
                nodal = value(*self._payoff_arguments) / self.unit
            final = np.where(self.layout.at_nodes(0, is_smooth), np.minimum(final, nodal), final)
        if self.is_american_at(just_before):
            # The holder takes a step as the spot touches it, so its node keeps the higher side.
            is_peak = np.isclose(self.line_spots[:, None], lasting_breaks(self.problem), rtol=1e-9).any(
                axis=1
            )
            on_peak = self.layout.at_nodes(0, is_peak)
            final[on_peak] = np.maximum(final, self._payoff)[on_peak]
        return final

    def _averaged(self, function: Callable[[Array, Array], Array]) -> Array:
        """Return a function of spot and variance at the nodes, with the area that interpolation would miss."""
        variances = self.layout.by_line(self.partition.coordinates(1))[:, :1]
        with collective_errors(self.comm):
            prices = lines.averaged(
                lambda spots: function(*np.broadcast_arrays(spots, variances)),
                self.line_spots,
                breaks_at_maturity(self.problem),
            )
        return self.from_lines(prices)

    def is_american_at(self, time: float) -> bool:
        return self.option.is_american_at(time) and not self.option.knock_in

    def payoff(self, step: int, side: int = 0) -> Array:
        """Return the payoff at this step's time, or with `side` -1 or 1 its limit from before or after that time."""
        if not self.option.payoff_varies_in_time:
            return self._payoff
        time = np.clip(
            self.time_grid.times[step] + side * 2 * self.option.date_tolerance, 0, self.option.maturity
        )
        with collective_errors(self.comm):
            return self.option.payoff_at(time, *self._payoff_arguments) / self.unit

    def obstacle(self, step: int) -> Array | None:
        """Return the obstacle at this step, or None if the option is not American then."""
        if not self.is_american_at(self.time_grid.times[step]):
            return None
        return (
            self.payoff(step, int(step in self.time_grid.events))
            if self.option.payoff_varies_in_time
            else self._obstacle
        )

    def edge_values(self, step: int) -> Array:
        """Return the Dirichlet values on the edges in spot: the far field's, or the rebate on a barrier."""
        with collective_errors(self.comm) if callable(self.option.payoff) else nullcontext():
            values = self.far_field.values(step)
        if self.on_barrier is not None:
            values = np.where(self.on_barrier, self._rebate, values)
        return values / self._unit_on_edge

    def source(self, step: int) -> Array | None:
        """Return the source term, intensity x rebate x P(a jump knocks out), or None if there is none."""
        return self._source

    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array:
        """Return the values, or their rate of change, as functions of the spot before this step's dividend."""
        drop = self.time_grid.events[step].dividend
        barrier = self.option.barrier
        if not drop:
            return values
        spots = self.line_spots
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
        """Return max(values, payoff) if the holder may exercise at this step's event, and else the values.

        On a tensor grid a Bermudan date's kink is averaged, so that it may lie anywhere in its cell.
        """
        if not self.time_grid.events[step].exercise:
            return values
        payoff = self.payoff(step, -1 if self.option.exercise == "american" else 0)
        if is_never_negative(self.problem):
            payoff = np.where(payoff > 0, payoff, np.minimum(values, 0))
        if not self._is_on_grid or self.option.exercise == "american":
            return np.maximum(values, payoff)
        nodes = self.line_spots
        held = self.by_line(values)
        is_floored = is_never_negative(self.problem)

        def best(spots: Array, variances: Array) -> Array:
            offer = self.option.payoff_at(self.time_grid.times[step], spots, variances)
            holding = lines.linear(held, nodes, spots[0])
            return np.where((offer > holding) & ((offer > 0) | (not is_floored)), offer, holding)

        return self._averaged(best)
