"""A knock-in option while it waits: a linear problem whose value at the barrier is the live option's."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import lines
from vi_heston.engines.fem.formulation.evolution import Evolution
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem


def waiting_columns(problem: Problem, spots: Array) -> tuple[slice, tuple[bool, bool]]:
    """Return the mesh lines from barrier to barrier, and at which ends there is one. Spots are over the strike."""
    barrier = problem.option.barrier
    strike = problem.option.strike
    assert barrier is not None
    low, high = (barrier.lower or 0) / strike, (barrier.upper or np.inf) / strike
    first = min(int(np.argmin(np.abs(spots - low))), len(spots) - 2)
    last = max(int(np.argmin(np.abs(spots - min(high, spots[-1])))), first + 1)
    return slice(first, last + 1), (bool(low >= spots[0]), bool(high <= spots[-1]))


class KnockIn(ObstacleData):
    """Holds the data of a knock-in that waits for its barrier.

    It lives on part of the live option's grid, and takes each step just after that option has.
    """

    def __init__(self, problem: Problem, live: ObstacleData, live_evolution: Evolution) -> None:
        self.columns, self._walls = waiting_columns(problem, live.layout.axes[0])
        self._live = live
        self.live_evolution = live_evolution
        layout = live.layout.narrowed(self.columns)
        with collective_errors(live.comm):
            super().__init__(problem, layout, live.time_grid, self._walls, live.sized_by)

    def on_all_nodes(self, stored: Array) -> Array:
        """Pad stored values with zeros to the live option's grid."""
        margins = self.columns.start, len(self._live.line_spots) - self.columns.stop
        return np.pad(stored.reshape(-1, len(self.line_spots)), ((0, 0), margins)).ravel()

    def on_own_nodes(self, stored: Array) -> Array:
        """Restrict stored values on the live option's grid to the lines from barrier to barrier."""
        return stored.reshape(-1, len(self._live.line_spots))[:, self.columns].ravel()

    def _live_prices(self) -> Array:
        return self._live.by_line(self.live_evolution.solved)

    def edge_values(self, step: int) -> Array:
        """Return the live option's values on a barrier. Another edge is too far from one to be knocked in."""
        live = self.from_lines(self._live_prices()[:, self.columns])[self.partition.on_edge]
        is_upper = self.layout.along_edge(0, np.arange(len(self.line_spots))) > 0
        on_barrier = np.where(is_upper, self._walls[1], self._walls[0])
        return np.where(on_barrier, live, self._rebate * self.far_field.bonds(step) / self._unit_on_edge)

    def source(self, step: int) -> Array | None:
        """Return what jumps across a barrier bring: the live option's whole integral, less its part between them."""
        if self.jumps is None or self._live.jumps is None:
            return None
        whole = self._live.by_line(self._live.jumps(self.live_evolution.solved))[:, self.columns]
        return self.from_lines(whole) - self.jumps(self.from_lines(self._live_prices()[:, self.columns]))

    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array:
        """Return the values before this step's dividend: the live option's where it drops the spot to the barrier."""
        if not (drop := self.time_grid.events[step].dividend):
            return values
        spots = self.line_spots
        moved = lines.shifted(self.by_line(values), spots, drop)
        if self._walls[0]:
            live = self._live.by_line(
                self.live_evolution.solved if is_price else self.live_evolution.solved_rate
            )
            knocked_in = lines.shifted(live, self._live.line_spots, drop)[:, self.columns]
            moved = np.where(spots - drop <= spots[0], knocked_in, moved)
        return self.from_lines(moved)

    def before_exercise(self, step: int, values: Array) -> Array:
        return values
