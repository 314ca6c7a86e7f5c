"""A grid's solution as the ranks hold it, and the windows of it that they fetch to evaluate it.

No rank needs the whole of a large solution. A value at a point depends on the nodes of a few lines around it, so one
rank fetches just those, at full resolution, and then evaluates them as it would a small solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.parallel import Comm
from vi_heston.results.field import Axis, Field

# A solution is large from this many values, over the number of ranks, on; but never below the second number.
_MOST_VALUES = 4_800_000
_ALWAYS_SMALL = 300_000
# A picture keeps about these proportions of nodes along the axes, and at least this many along each.
_PROPORTIONS = (8, 2, 1)
_FEWEST_IN_A_PICTURE = 9
# A window reaches this many lines of the finest grid beyond its variances, and this many planes beyond its cut.
_LINES_AROUND = 20
_PLANES_AROUND = 12


class Selection(NamedTuple):
    """The indices of some kept times, and of some nodes along each axis."""

    frames: Array
    spots: Array
    variances: Array
    planes: Array


class Window(NamedTuple):
    """The surroundings of a range of variances, at one time and at one coordinate of any second factor."""

    time: float
    lowest: float
    highest: float
    coordinate: float | None


@dataclass(frozen=True, eq=False)
class Shard:
    """The `lines` in spot that one rank holds of some quantities on a grid, each indexed [time, line, spot].

    Lines count by variance and then by the second factor. Without a communicator, this process holds them all.
    """

    comm: Comm | None
    spots: Array
    variances: Array
    times: Array
    second: Axis | None
    lines: range
    series: Sequence[Array]

    @classmethod
    def of(cls, field: Field) -> "Shard":
        """Return a whole field as the one shard that there is."""
        lines = range(prod(field.values.shape[1:-1]))
        series = [own.reshape(len(own), len(lines), -1) for own in (field.values, field.theta, field.contact)]
        return cls(None, field.spots, field.variances, field.times, field.second, lines, series)

    @property
    def sizes(self) -> list[int]:
        """The number of nodes in spot, in variance and in the second factor."""
        return [len(self.spots), len(self.variances), len(self.second.nodes) if self.second else 1]

    @property
    def ranks(self) -> int:
        return self.comm.size if self.comm else 1

    @property
    def _budget(self) -> int:
        return max(_MOST_VALUES // self.ranks, _ALWAYS_SMALL)

    @property
    def is_large(self) -> bool:
        return len(self.times) * prod(self.sizes) > self._budget

    def picture_strides(self) -> list[int]:
        """Return how to thin each axis so that every rank can afford a copy. One rank has the whole already."""
        strides, sizes = [1, 1, 1], np.array(self.sizes)
        while self.ranks > 1 and len(self.times) * prod(left := sizes / strides) > self._budget:
            excess = np.where(left >= 2 * _FEWEST_IN_A_PICTURE, left / _PROPORTIONS, 0)
            if not excess.any():
                break
            strides[int(np.argmax(excess))] *= 2
        return strides

    def thinned(self, strides: Sequence[int] = (1, 1, 1)) -> Selection:
        """Select every kept time, and every so many nodes and the last along each axis."""
        nodes = (
            np.append(np.arange(0, size - 1, min(stride, size // _FEWEST_IN_A_PICTURE + 1)), size - 1)
            for size, stride in zip(self.sizes, strides, strict=True)
        )
        return Selection(np.arange(len(self.times)), *nodes)

    def window_around(self, time: float, variances: Array, coordinate: float | None) -> Window:
        """Return the window that holds all that the values at these variances depend on, if this is the finest grid."""
        first, last = np.searchsorted(self.variances, [variances.min(), variances.max()])
        ends = np.clip([first - _LINES_AROUND, last + _LINES_AROUND], 0, len(self.variances) - 1)
        return Window(time, *self.variances[ends].tolist(), coordinate)  # type: ignore[call-arg]

    def select(self, window: Window | None) -> Selection | None:
        """Select the nodes of this grid that span a window."""
        if window is None:
            return None
        first, last = np.searchsorted(self.variances, [window.lowest, window.highest])
        planes = np.arange(self.sizes[2])
        if self.second and window.coordinate is not None:
            planes = planes[self.second.around(window.coordinate, _PLANES_AROUND)]
        return Selection(
            np.array([np.argmin(np.abs(self.times - window.time))]),
            np.arange(len(self.spots)),
            np.arange(max(first - 1, 0), min(last + 1, len(self.variances))),
            planes,
        )

    def _own_part(self, selection: Selection | None) -> list[Array] | None:
        if selection is None:
            return None
        lines = np.add.outer(self.sizes[2] * selection.variances, selection.planes).ravel()
        own = lines[(lines >= self.lines.start) & (lines < self.lines.stop)] - self.lines.start
        if not len(own):
            return None
        if (len(selection.frames), len(own), len(selection.spots)) == self.series[0].shape:
            return list(self.series)
        return [series[np.ix_(selection.frames, own, selection.spots)] for series in self.series]

    def fetch(self, selection: Selection | None) -> list[Array]:
        """Return each quantity at the selected nodes, indexed as a field is. Each rank calls with its own wish."""
        if self.comm is None or self.comm.size == 1:
            arrived = [(0, self._own_part(selection))]
        else:
            wishes = self.comm.allgather(selection)
            arrived = self.comm.alltoall([(self.lines.start, self._own_part(wish)) for wish in wishes])
        if selection is None:
            return []
        parts = [part for _, part in sorted(arrived, key=lambda message: message[0]) if part]
        whole = (
            [np.concatenate(pieces, axis=1) for pieces in zip(*parts, strict=True)] if parts[1:] else parts[0]
        )
        planes = [len(selection.planes)] if self.second else []
        return [own.reshape(len(own), len(selection.variances), *planes, -1) for own in whole]

    def field(self, selection: Selection | None) -> Field | None:
        """Fetch the prices, theta and the contact set at the selected nodes."""
        series = self.fetch(selection)
        if selection is None:
            return None
        values, theta, contact = series
        second = self.second and self.second._replace(nodes=self.second.nodes[selection.planes])
        axes = self.spots[selection.spots], self.variances[selection.variances], self.times[selection.frames]
        return Field(*axes, values, theta, contact, second=second)

    def groups(self, variances: Array) -> list[Array]:
        """Split the places of some variances into groups that each fit in one window of about a rank's share."""
        height = max(len(self.variances) // max(self.ranks, 8), _LINES_AROUND)
        blocks = np.searchsorted(self.variances, variances) // height
        return [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
