"""A knock-in option while it waits: a linear problem whose value at the barrier is the live option's."""

from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem import lines
from vi_heston.engines.fem.contract import Contract
from vi_heston.engines.fem.share import Strip
from vi_heston.engines.fem.stepping import State
from vi_heston.problem import Problem


def waiting_columns(problem: Problem, spots: Array) -> tuple[slice, tuple[bool, bool]]:
    """The mesh lines from barrier to barrier, and at which ends there is one. Spots are over the strike."""
    barrier, strike = problem.option.barrier, problem.option.strike
    assert barrier is not None
    low, high = (barrier.lower or 0) / strike, (barrier.upper or np.inf) / strike
    first = min(int(np.argmin(np.abs(spots - low))), len(spots) - 2)
    last = max(int(np.argmin(np.abs(spots - min(high, spots[-1])))), first + 1)
    return slice(first, last + 1), (bool(low >= spots[0]), bool(high <= spots[-1]))


class KnockIn(Contract):
    """It lives on part of the live option's strip, and takes each step just after that option has."""

    def __init__(self, problem: Problem, live: Contract, live_state: State) -> None:
        assert isinstance(live.share, Strip)
        self.columns, self._walls = waiting_columns(problem, live.share.spot_lines)
        self._live, self._live_state = live, live_state
        self._strip = replace(live.share, spot_lines=live.share.spot_lines[self.columns])
        super().__init__(problem, live.comm, self._strip, live.timeline, self._walls)

    def on_all_nodes(self, stored: Array) -> Array:
        margins = self.columns.start, len(self._live._line_spots()) - self.columns.stop
        return np.pad(stored.reshape(len(self._strip.rows), -1), ((0, 0), margins)).ravel()

    def on_own_nodes(self, stored: Array) -> Array:
        return stored.reshape(len(self._strip.rows), -1)[:, self.columns].ravel()

    def _live_prices(self) -> Array:
        return self._live._by_line(self._live_state.solved)

    def edge_values(self, step: int) -> Array:
        """An edge that is no barrier is too far from one to be knocked in."""
        prices = self._live_prices()[:, self.columns]
        discount = np.exp(-self.problem.model._rates.between(self.timeline.times[step], self.option.maturity))
        for end, is_barrier in zip((0, -1), self._walls, strict=True):
            if not is_barrier:
                prices[:, end] = self._rebate * discount
        return self._from_lines(prices)[self.share.on_edge]

    def source(self, step: int) -> Array | None:
        """What jumps across a barrier bring: the live option's whole integral, less its part between them."""
        if self.jumps is None or self._live.jumps is None:
            return None
        whole = self._live._by_line(self._live.jumps(self._live_state.solved))[:, self.columns]
        return self._from_lines(whole) - self.jumps(self._from_lines(self._live_prices()[:, self.columns]))

    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array:
        if not (drop := self.timeline.events[step].dividend):
            return values
        spots = self._line_spots()
        moved = lines.shifted(self._by_line(values), spots, drop)
        if self._walls[0]:
            live = self._live._by_line(self._live_state.solved if is_price else self._live_state.solved_theta)
            knocked_in = lines.shifted(live, self._live._line_spots(), drop)[:, self.columns]
            moved = np.where(spots - drop <= spots[0], knocked_in, moved)
        return self._from_lines(moved)

    def before_exercise(self, step: int, values: Array) -> Array:
        return values
