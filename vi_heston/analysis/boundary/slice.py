"""A slice is the exercise region at one kept time, with the error of its ends."""

from functools import cached_property
from typing import Any

import numpy as np

from vi_heston.analysis.boundary.contact import is_event, waiting_cost
from vi_heston.analysis.boundary.edges import Ends, Label, blended, locate_regions
from vi_heston.analysis.boundary.smooth_fit import MEASURES, measure
from vi_heston.arrays import Array
from vi_heston.results import Surface
from vi_heston.results.boundary import ExerciseInterval, Region, SmoothFit
from vi_heston.results.interpolation import across_gaps, lagrange, running_max


def _along_variances(nodes: Array, values: Array, variances: Array) -> Array:
    """Interpolate values from the lines `nodes` to the variances by Lagrange polynomials, allowing for NaN gaps."""
    return across_gaps(values, lambda table, width: lagrange(nodes, variances, width).along_spots(table))


class Slice:
    """Locates the exercise region at one kept time, and estimates the error of its ends."""

    def __init__(self, surface: Surface, frame: int) -> None:
        self.surface = surface
        self.frame = frame
        self.problem = surface.problem
        self.fine = surface.fields[0]
        self._noise = surface.estimate.solver_error * self.problem.option.strike
        self.regions = self._on_level(0)

    def _on_level(self, level: int) -> dict[Label, tuple[Ends, Ends]]:
        """Return the ends of each region on one grid, where level 0 is the finest.

        With a second factor, they are interpolated between the planes on either side of the cut.
        """
        field = self.surface.fields[level]
        if field.cut is None:
            return locate_regions(self.problem, field, self.frame, self._noise)
        whole = field.cut.whole
        planes = field.cut.axis.neighbours(field.cut.coordinates[self.frame])
        regions = blended(
            [(locate_regions(self.problem, whole.plane(n), self.frame, self._noise), w) for n, w in planes]
        )
        if (
            planes[1:]
            and self.problem.option.is_vanilla
            and (factor := self.problem.second_factor)
            and factor.has_exact_bonds
            and not is_event(self.problem, field.times[self.frame])
        ):
            # A neighbouring plane may have a region where waiting is free on this cut.
            for lower, upper in regions.values():
                ends = np.clip(
                    np.nan_to_num([lower.spot, upper.spot], nan=1.0), field.spots[0], field.spots[-1]
                )
                is_free = (
                    waiting_cost(self.problem, field, self.frame, ends) <= 1e-14 * self.problem.option.strike
                ).all(axis=0)
                lower.spot[is_free] = upper.spot[is_free] = np.nan
        return regions

    @cached_property
    def _coarser(self) -> list[dict[Label, tuple[Ends, Ends]]]:
        """The regions on each of the coarser grids."""
        return [self._on_level(level) for level in range(1, len(self.surface.fields))]

    @cached_property
    def _reference(self) -> "Slice | None":
        """The slice of the reference solution at the nearest time, if there is a reference."""
        if (reference := self.surface.reference) is None:
            return None
        return Slice(reference, int(np.argmin(np.abs(reference.times - self.fine.times[self.frame]))))

    def _distance(self, label: Label, others: list[Array]) -> Array:
        """Return on each line the larger distance from this grid's two ends to those given.

        If only this grid has the region, its whole width is in doubt.
        """
        lower, upper = (ends.spot for ends in self.regions[label])
        width = (
            np.minimum(upper, self.fine.spots[-1])
            - lower
            + np.interp(lower, self.fine.spots, np.gradient(self.fine.spots))
        )
        ours, theirs = (
            np.clip(both, self.fine.spots[0], self.fine.spots[-1]) for both in ([lower, upper], others)
        )
        distance = np.abs(ours - theirs).max(axis=0)
        return np.nan_to_num(np.where(np.isnan(distance), width, distance))

    def error(self, label: Label) -> Array:
        """Estimate the error of a region's ends on each line of the finest grid.

        Richardson's estimate for second order is 1.8 d / (c^2 - 1), where d is the distance to the ends on a grid c
        times as coarse. A neighbouring line's change counts too, since one may vanish by chance. The location error
        is added. With a reference solution, the error is the distance to its ends plus their own error.
        """
        variances = self.fine.variances
        blank = np.full(len(self.fine.variances), np.nan)
        if self._reference is not None:
            other = self._reference.region(label, variances)
            return self._distance(label, [other.lower, other.upper]) + np.nan_to_num(other.error)
        if len(self.surface.fields) < 3:
            return blank
        changes = []
        for field, regions in zip(self.surface.fields[1:], self._coarser, strict=True):
            others = [
                _along_variances(field.variances, ends.spot, variances) for ends in regions.get(label, ())
            ]
            coarseness = (len(self.fine.spots) - 1) / (len(field.spots) - 1)
            changes.append(self._distance(label, others or [blank, blank]) * 1.8 / (coarseness**2 - 1))
        change = np.maximum(changes[0], changes[1] / 2)
        location_error = np.nan_to_num(np.maximum(*(ends.location_error for ends in self.regions[label])))
        return np.maximum(running_max(change, 1, axis=0), running_max(change, 2, axis=0) / 2) + location_error

    def region(self, label: Label, variances: Array) -> Region:
        """Return a region's ends and their error at the variances, with NaN where it is empty."""
        if label not in self.regions:
            return Region(*np.full((3, len(variances)), np.nan))
        lower, upper = (
            _along_variances(self.fine.variances, ends.spot, variances) for ends in self.regions[label]
        )
        error = np.interp(variances, self.fine.variances, self.error(label))
        return Region(lower, np.maximum(upper, lower), np.where(np.isnan(lower), np.nan, error))

    def intervals(self, variances: Array) -> list[ExerciseInterval]:
        """Return the exercise intervals at the variances, in the order of those."""
        regions = [self.region(label, variances) for label in sorted(self.regions)]
        time = float(self.fine.times[self.frame])
        labels = self.surface.labels
        return [
            ExerciseInterval(
                time,
                float(y),
                float(r.lower[i]),
                _finite_or_none(r.upper[i]),
                _finite_or_none(r.error[i]),
                **labels,
            )
            for i, y in enumerate(variances)
            for r in regions
            if not np.isnan(r.lower[i])
        ]

    def smooth_fit(self, variances: Array) -> list[SmoothFit]:
        """Return the measures of smooth fit at the variances, for each end that is a free boundary."""
        fits = []
        stencil = lagrange(self.fine.variances, variances, 2)
        for label in sorted(self.regions):
            for window in (ends.window for ends in self.regions[label] if ends.window):
                measures = {name: np.full(len(self.fine.variances), np.nan) for name in MEASURES}
                for name, values in measure(window).items():
                    measures[name][window.lines] = values
                at = {
                    n: (np.where(stencil.weight > 1e-9, v[stencil.index], 0) * stencil.weight).sum(axis=1)
                    for n, v in measures.items()
                }
                at["spot"] = _along_variances(self.fine.variances, measures["spot"], variances)
                fits += [
                    SmoothFit(
                        float(self.fine.times[self.frame]),
                        float(y),
                        **{n: _finite_or_none(v[i]) for n, v in at.items()},
                        **self.surface.labels,
                    )
                    for i, y in enumerate(variances)
                    if np.isfinite(at["spot"][i])
                ]
        return fits


def _finite_or_none(value: float) -> Any:
    """Return the value as a float, or None if it is not finite."""
    return float(value) if np.isfinite(value) else None
