"""The contract's data on every plane of constant short rate. Arrays hold the planes one after another."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.far_field import FarField
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.mesh.strip import Strip


@dataclass(frozen=True, eq=False)
class Stack:
    """One rank's strip of every plane. The stored order goes by variance, then by rate, then by spot."""

    strip: Strip
    planes: int

    @property
    def on_edge(self) -> Array:
        return np.add.outer(len(self.strip.numbers) * np.arange(self.planes), self.strip.on_edge).ravel()

    def split(self, values: Array) -> Array:
        return values.reshape(self.planes, -1)

    def to_stored(self, values: Array) -> Array:
        return np.stack([self.strip.by_line(plane) for plane in self.split(values)], axis=1).ravel()

    def from_stored(self, values: Array) -> Array:
        planes = values.reshape(len(self.strip.rows), self.planes, -1).swapaxes(0, 1)
        return np.concatenate([self.strip.from_stored(plane) for plane in planes])


@dataclass(frozen=True)
class _OnPlane:
    """One plane of the live option's last step, for a knock-in."""

    evolution: Any
    stack: Stack
    plane: int

    @property
    def solved(self) -> Array:
        return np.asarray(self.stack.split(self.evolution.solved)[self.plane])

    @property
    def solved_rate(self) -> Array:
        return np.asarray(self.stack.split(self.evolution.solved_rate)[self.plane])


class RatePlanes:
    """Stands in for `ObstacleData`, of which each plane has a copy with edge values of its own."""

    def __init__(self, plane: ObstacleData, offsets: Array, live: Any = None) -> None:
        """`live` is the evolution that a knock-in waits beside."""
        strip = plane.partition
        assert isinstance(strip, Strip)
        self.plane, self.offsets, self.partition = plane, offsets, Stack(strip, len(offsets))
        self.problem, self.comm, self.time_grid = plane.problem, plane.comm, plane.time_grid
        self.is_american_at, self.unit = plane.is_american_at, np.tile(plane.unit, len(offsets))
        self._planes: list[Any] = [copy.copy(plane) for _ in offsets]
        edge = self.problem.option.strike * strip.spots[strip.on_edge], strip.variances[strip.on_edge]
        for number, (own, offset) in enumerate(zip(self._planes, offsets.tolist(), strict=True)):
            own.far_field = FarField(self.problem, self.time_grid, *edge, offset)
            if live:
                own.live_evolution = _OnPlane(live, self.partition, number)

    def _tiled(self, values: Array) -> Array:
        return np.tile(values, len(self._planes))

    def terminal(self) -> Array:
        return self._tiled(self.plane.terminal())

    def payoff(self, step: int) -> Array:
        return self._tiled(self.plane.payoff(step))

    def obstacle(self, step: int) -> Array | None:
        return None if (values := self.plane.obstacle(step)) is None else self._tiled(values)

    def edge_values(self, step: int) -> Array:
        return np.concatenate([plane.edge_values(step) for plane in self._planes])

    def source(self, step: int) -> Array | None:
        parts = [plane.source(step) for plane in self._planes]
        return None if parts[0] is None else np.concatenate(parts)

    def before_dividend(self, step: int, values: Array, is_price: bool = True) -> Array:
        pairs = zip(self._planes, self.partition.split(values), strict=True)
        return np.concatenate([plane.before_dividend(step, own, is_price) for plane, own in pairs])

    def before_exercise(self, step: int, values: Array) -> Array:
        pairs = zip(self._planes, self.partition.split(values), strict=True)
        return np.concatenate([plane.before_exercise(step, own) for plane, own in pairs])

    def on_all_nodes(self, stored: Array) -> Array:
        return self.plane.on_all_nodes(stored)

    def on_own_nodes(self, stored: Array) -> Array:
        return self.plane.on_own_nodes(stored)
