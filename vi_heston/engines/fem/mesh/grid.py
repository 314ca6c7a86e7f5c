"""The mesh lines and times of one solve, as a checkpoint holds them."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.mesh.time_grid import Event, TimeGrid

# The key under which a checkpoint holds the planes of any second factor.
_STORED_PLANES = "rates"


@dataclass(frozen=True, eq=False)
class Grid:
    """Holds the mesh lines and time levels of one solve.

    Spots are fractions of the strike. A general mesh has no lines. The solution is wanted at the `kept` times.
    """

    key: str
    spots: Array
    variances: Array
    time_grid: TimeGrid
    kept: Array
    planes: Array | None = None
    """The coordinates of a second factor."""

    @classmethod
    def of(
        cls,
        label: str,
        spots: Array,
        variances: Array,
        time_grid: TimeGrid,
        kept: Array,
        seed: int = 0,
        planes: Array | None = None,
    ) -> "Grid":
        """Make a grid whose key is the label and a checksum of its nodes and times.

        The key names all that a stored state depends on beside the problem, which the store itself compares. Single
        precision keeps it the same on hosts that round differently.
        """
        numbers = np.concatenate(
            [np.log(spots), variances, time_grid.times, kept, [] if planes is None else planes]
        ).astype(np.float32)
        return cls(
            f"{label}-{zlib.crc32(numbers.tobytes(), seed):08x}", spots, variances, time_grid, kept, planes
        )

    @property
    def axes(self) -> list[Array]:
        """The nodes along each of the problem's `axes`."""
        return [nodes for nodes in (self.spots, self.variances, self.planes) if nodes is not None]

    @property
    def cells(self) -> list[int]:
        return [len(nodes) - 1 for nodes in self.axes]

    @property
    def unknowns(self) -> int:
        return prod(cells + 1 for cells in self.cells)

    @cached_property
    def kept_steps(self) -> list[int]:
        return [self.time_grid.step_at(time) for time in self.kept]

    def by_kept_time[T](self, frames: list[T]) -> list[T]:
        """Return a frame for each kept time, given one for each kept step in the order of the steps."""
        steps = self.kept_steps
        return [frames[index] for index in np.searchsorted(np.unique(steps), steps)]

    def to_dict(self) -> dict[str, Any]:
        lines = {
            "spots": self.spots,
            "variances": self.variances,
            "times": self.time_grid.times,
            "kept": self.kept,
        } | ({} if self.planes is None else {_STORED_PLANES: self.planes})
        events = [
            [step, bool(event.exercise), event.dividend] for step, event in self.time_grid.events.items()
        ]
        return {
            "key": self.key,
            "events": events,
            **{name: values.tolist() for name, values in lines.items()},
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Grid":
        spots, variances, times, kept = (
            np.array(stored[name]) for name in ("spots", "variances", "times", "kept")
        )
        events = {step: Event(*event) for step, *event in stored["events"]}
        return cls(
            stored["key"],
            spots,
            variances,
            TimeGrid(times, events),
            kept,
            np.array(stored[_STORED_PLANES]) if _STORED_PLANES in stored else None,
        )
