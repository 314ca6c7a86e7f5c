"""A chart holds the exercise boundary at some times and variances, read off solutions that ranks may share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vi_heston.analysis.boundary.derivatives import Tangents
from vi_heston.analysis.boundary.edges import Label
from vi_heston.analysis.boundary.slice import Slice
from vi_heston.arrays import Array
from vi_heston.problem.parameters import Shift
from vi_heston.results import Surface
from vi_heston.results.boundary import SmoothFit
from vi_heston.results.shards import Shard

SPOT, IN_VARIANCE = range(2)
"""These are the first quantities of a `Slice`."""


@dataclass(frozen=True, eq=False)
class Chart:
    """Holds each region's quantities, indexed [value or error, side, quantity, time, variance], on one cut."""

    times: Array
    variances: Array
    regions: dict[Label, Array]
    fits: tuple[SmoothFit, ...] = ()

    def at(self, times: Array | None = None, variances: Array | None = None) -> "Chart":
        """Return the part at those of these times and variances that it has. None stands for all."""
        rows, columns = (
            np.ones(len(own), dtype=bool) if wanted is None else np.isin(own, wanted)
            for own, wanted in ((self.times, times), (self.variances, variances))
        )
        times, variances = self.times[rows], self.variances[columns]
        return Chart(
            times,
            variances,
            {label: table[..., rows, :][..., columns] for label, table in self.regions.items()},
            tuple(fit for fit in self.fits if fit.time in times and fit.variance in variances),
        )

    def free_spots(self) -> list[float]:
        """Return the spots of all ends that are free boundaries."""
        ends = (table[0, :, SPOT][np.isfinite(table[0, :, IN_VARIANCE])] for table in self.regions.values())
        return [spot for spots in ends for spot in spots.tolist()]

    def merged(self, other: "Chart") -> "Chart":
        """Return this chart with the other's entries in place of its own. The other's variances are among these."""
        times = np.union1d(self.times, other.times)
        depth = max(
            (table.shape[2] for chart in (self, other) for table in chart.regions.values()), default=0
        )
        regions = {}
        for label in sorted({*self.regions, *other.regions}):
            table = regions[label] = np.full((2, 2, depth, len(times), len(self.variances)), np.nan)
            for chart in (self, other):
                rows = np.searchsorted(times, chart.times)[:, None]
                columns = np.searchsorted(self.variances, chart.variances)
                table[..., rows, columns] = np.nan
                if (own := chart.regions.get(label)) is not None:
                    table[:, :, : own.shape[2], rows, columns] = own
        kept = (fit for fit in self.fits if not (fit.time in other.times and fit.variance in other.variances))
        return Chart(times, self.variances, regions, (*kept, *other.fits))

    def with_limit(self, maturity: float, limit: dict[Label, tuple[float, float]]) -> "Chart":
        """Return the chart with each of its regions' limits at the maturity, which have no error."""
        regions = {}
        for label in self.regions.keys() & limit.keys():
            table = regions[label] = np.zeros((2, 2, 1, 1, len(self.variances)))
            table[0] += np.reshape(limit[label], (2, 1, 1, 1))
        return self.merged(Chart(np.array([maturity]), self.variances, regions))


def _read_frame(
    surface: Surface,
    frame: int,
    variances: Array,
    fitted: Array,
    shifts: Sequence[Shift],
    tangents: Sequence[Shard],
) -> Chart:
    """Return the chart at one kept time, with the smooth fit at the `fitted` variances."""

    def read(window: Surface, own: Array, *nodal: Array) -> Chart:
        part = Slice(
            window, frame if window is surface else 0, [Tangents(shifts, values) for values in nodal]
        )
        regions = {label: part.ends(label, variances[own])[..., None, :] for label in part.regions}
        wanted = np.intersect1d(variances[own], fitted)
        return Chart(times, variances[own], regions, tuple(part.smooth_fit(wanted) if len(wanted) else ()))

    times = surface.times[[frame]]
    chart = Chart(times, variances, {})
    for _, part in surface.map_windows(float(times[0]), variances, read, tangents):
        chart = chart.merged(part)
    return chart


def read_charts(
    surface: Surface,
    variances: Array,
    times: Array | None = None,
    fitted: tuple[Array, Array] = (np.empty(0), np.empty(0)),
    shifts: Sequence[Shift] = (),
    tangents: Sequence[Shard] = (),
) -> list[Chart]:
    """Return the chart of every requested cut. Every rank calls this.

    It is at these increasing variances, and at these kept times or else at all. It has the smooth fit at the `fitted`
    times and variances, and the derivatives in the shifts, for which `tangents` has a shard for each grid.
    """
    charts = []
    for cut in surface.live.requested_cuts:
        chart = Chart(np.empty(0), variances, {})
        for frame in np.flatnonzero(np.isin(cut.times, cut.times if times is None else times)).tolist():
            lines = fitted[1] if cut.times[frame] in fitted[0] else np.empty(0)
            chart = chart.merged(_read_frame(cut, frame, variances, lines, shifts, tangents))
        charts.append(chart)
    return charts
