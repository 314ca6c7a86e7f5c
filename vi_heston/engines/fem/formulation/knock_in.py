"""A knock-in option while it waits: a linear problem whose value at the barrier is the live option's."""

from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import lines
from vi_heston.engines.fem.formulation.evolution import Evolution
from vi_heston.engines.fem.formulation.far_field import FarField
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.problem import Problem


def waiting_columns(problem: Problem, spots: Array) -> tuple[slice, tuple[bool, bool]]:
    """The mesh lines from barrier to barrier, and at which ends there is one. Spots are over the strike."""
    barrier, strike = problem.option.barrier, problem.option.strike
    assert barrier is not None
    low, high = (barrier.lower or 0) / strike, (barrier.upper or np.inf) / strike
    first = min(int(np.argmin(np.abs(spots - low))), len(spots) - 2)
    last = max(int(np.argmin(np.abs(spots - min(high, spots[-1])))), first + 1)
    return slice(first, last + 1), (bool(low >= spots[0]), bool(high <= spots[-1]))


class KnockIn(ObstacleData):
    """It lives on part of the live option's strip, and takes each step just after that option has."""

    def __init__(self, problem: Problem, live: ObstacleData, live_evolution: Evolution) -> None:
        assert isinstance(live.partition, Strip)
        self.columns, self._walls = waiting_columns(problem, live.partition.spot_lines)
        self._live, self.live_evolution = live, live_evolution
        self._strip = replace(live.partition, spot_lines=live.partition.spot_lines[self.columns])
        super().__init__(problem, live.comm, self._strip, live.time_grid, self._walls, live.sized_by)

    def on_all_nodes(self, stored: Array) -> Array:
        margins = self.columns.start, len(self._live.line_spots()) - self.columns.stop
        return np.pad(stored.reshape(-1, self._strip.width), ((0, 0), margins)).ravel()

    def on_own_nodes(self, stored: Array) -> Array:
        return stored.reshape(-1, len(self._live.line_spots()))[:, self.columns].ravel()

    def _live_prices(self) -> Array:
        return self._live.by_line(self.live_evolution.solved)

    def edge_values(self, step: int) -> Array:
        """An edge that is no barrier is too far from one to be knocked in."""
        prices = self._live_prices()[:, self.columns]
        now, maturity = self.time_grid.times[step], self.option.maturity
        more = self.far_field.more_interest(now, maturity) if isinstance(self.far_field, FarField) else 0
        discount = np.exp(-self.problem.model.rate_curve.between(now, maturity) - more)
        for end, is_barrier in zip((0, -1), self._walls, strict=True):
            if not is_barrier:
                prices[:, end] = self._rebate * discount
        return self.from_lines(prices)[self.partition.on_edge]

    def source(self, step: int) -> Array | None:
        """What jumps across a barrier bring: the live option's whole integral, less its part between them."""
        if self.jumps is None or self._live.jumps is None:
            return None
        whole = self._live.by_line(self._live.jumps(self.live_evolution.solved))[:, self.columns]
        return self.from_lines(whole) - self.jumps(self.from_lines(self._live_prices()[:, self.columns]))

    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array:
        if not (drop := self.time_grid.events[step].dividend):
            return values
        spots = self.line_spots()
        moved = lines.shifted(self.by_line(values), spots, drop)
        if self._walls[0]:
            live = self._live.by_line(
                self.live_evolution.solved if is_price else self.live_evolution.solved_rate
            )
            knocked_in = lines.shifted(live, self._live.line_spots(), drop)[:, self.columns]
            moved = np.where(spots - drop <= spots[0], knocked_in, moved)
        return self.from_lines(moved)

    def before_exercise(self, step: int, values: Array) -> Array:
        return values
