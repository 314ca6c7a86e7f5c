"""A slice is the exercise region at one kept time, with its derivatives and their errors."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vi_heston.analysis.boundary.across_planes import nearest_planes, on_cut
from vi_heston.analysis.boundary.contact import is_event, waiting_cost
from vi_heston.analysis.boundary.derivatives import Tangents
from vi_heston.analysis.boundary.edges import Ends, Label, Regions, locate_regions
from vi_heston.analysis.boundary.smooth_fit import MEASURES, measure
from vi_heston.arrays import Array
from vi_heston.results import Surface
from vi_heston.results.boundary import Region, SmoothFit
from vi_heston.results.interpolation import across_gaps, lagrange, running_max

# Richardson's estimates from the nearer and from the coarsest grid count by these factors.
_SAFETY_FACTORS = (1.05, 0.5)
# They count this many times more on a date, and for a payoff function, whose kinks the fit cannot look past.
_IRREGULAR = 2
# A change between the grids may vanish by chance, so it counts in full this many lines away, and half twice as far.
_NEIGHBOURS = 3
# A region may end so many lines sooner on a coarser grid, and still be taken for the same.
_TAPER = 6
# A derivative's error has this multiple of its scatter across the lines.
_OF_SCATTER = 0.4
# The derivatives are taken to converge at this order, a little below the first.
_ORDER_OF_DERIVATIVES = 0.8
# The step in time of the difference that says how fast a cut moves along a second factor.
_SOON = 1e-8


def _along_variances(nodes: Array, values: Array, variances: Array) -> Array:
    """Interpolate values from the lines `nodes` to the variances by Lagrange polynomials, allowing for NaN gaps."""
    return across_gaps(values, lambda table, width: lagrange(nodes, variances, width).along_spots(table))


def _stacked(ends: Sequence[Ends]) -> Array:
    """Return both ends' spots and derivatives, indexed [side, quantity, line]."""
    return np.array([[end.spot, *end.derivatives] for end in ends])


def _largest_nearby(changes: Array) -> Array:
    """Return the largest change on the neighbouring lines. One that is not known stays so."""
    known = np.nan_to_num(changes)
    near = running_max(known, _NEIGHBOURS, axis=-1)
    return np.where(np.isnan(changes), np.nan, np.maximum(near, running_max(near, _NEIGHBOURS, axis=-1) / 2))


class Slice:
    """Locates the exercise region at one kept time, and estimates the errors of its ends.

    Its quantities are an end's spot, and that spot's derivatives in the variance, in any second factor, and in
    the shifts of `tangents`, of which time is the first. `tangents` has an entry for each grid.
    """

    def __init__(self, surface: Surface, frame: int, tangents: Sequence[Tangents] = ()) -> None:
        self.surface = surface
        self.frame = frame
        self.problem = surface.problem
        self.fine = surface.fields[0]
        self._tangents = tangents
        self._noise = surface.estimate.solver_error * self.problem.option.strike
        self.regions = self._on_level(0)

    def _on_level(self, level: int) -> Regions:
        """Return the ends of each region on one grid, where level 0 is the finest."""
        field = self.surface.fields[level]
        factor = self.problem.second_factor
        tangents = self._tangents[level] if self._tangents else None
        if field.cut is None or factor is None:
            return locate_regions(self.problem, field, self.frame, self._noise, tangents)
        time = float(field.times[self.frame])
        whole, axis, coordinates = field.cut
        coordinate = float(coordinates[self.frame])
        planes = nearest_planes(axis, coordinate)
        regions = on_cut(
            [
                locate_regions(
                    self.problem, whole.plane(n), self.frame, self._noise, tangents and tangents.plane(n)
                )
                for n in planes
            ],
            axis.nodes[planes],
            coordinate,
        )
        speed = (float(factor.coordinate(time + _SOON, self.surface.factor_value)) - coordinate) / _SOON
        is_between = len(axis.neighbours(coordinate)) > 1
        has_cost = (
            self.problem.option.is_vanilla and factor.has_exact_bonds and not is_event(self.problem, time)
        )
        for lower, upper in regions.values():
            for end in (lower, upper) if speed and tangents else ():
                # The factor's value stays fixed in time, and not its coordinate.
                end.derivatives[2] += speed * end.derivatives[1]
                end.scatter[2] += abs(speed) * end.scatter[1]
            if is_between and has_cost:
                # A neighbouring plane may have a region where waiting is free on this cut.
                ends = np.clip(np.nan_to_num([lower.spot, upper.spot], nan=1.0), *field.spots[[0, -1]])
                cost = waiting_cost(self.problem, field, self.frame, ends)
                is_free = (cost <= 1e-14 * self.problem.option.strike).all(axis=0)
                lower.spot[is_free] = upper.spot[is_free] = np.nan
        return regions

    @cached_property
    def _coarser(self) -> list[Regions]:
        """The regions on each of the coarser grids."""
        return [self._on_level(level) for level in range(1, len(self.surface.fields))]

    @cached_property
    def _reference(self) -> "Slice | None":
        """The slice of the reference solution at the nearest time, if there is a reference."""
        if (reference := self.surface.reference) is None:
            return None
        return Slice(reference, int(np.argmin(np.abs(reference.times - self.fine.times[self.frame]))))

    def _distance(self, label: Label, others: Array) -> Array:
        """Return the distance from this grid's quantities [side, quantity, line] to the others.

        If only this grid has the region, its whole width is in doubt. But one that tapers off against a barrier ends
        a few lines sooner on a coarser grid, and those lines take the distance from their neighbours.
        """
        nodes = self.fine.spots
        ours = _stacked(self.regions[label])
        lower, upper = ours[:, 0]
        width = np.minimum(upper, nodes[-1]) - lower + np.interp(lower, nodes, np.gradient(nodes))
        moved = np.abs(np.clip(ours[:, 0], nodes[0], nodes[-1]) - np.clip(others[:, 0], nodes[0], nodes[-1]))
        is_free = np.isfinite(ours[:, 1])
        if self.problem.option.knock_out:
            nearby = running_max(np.nan_to_num(moved, nan=-np.inf), _TAPER, axis=-1)
            moved = np.where(np.isnan(moved) & ~is_free.all(axis=0) & (nearby >= 0), nearby, moved)
        moved = np.where(np.isnan(moved), width, moved)
        return np.concatenate([moved[:, None], np.abs(ours[:, 1:] - others[:, 1:])], axis=1)

    def _errors(self, label: Label) -> Array:
        """Estimate the errors of a region's quantities on each line of the finest grid.

        Richardson's estimate for second order is d / (c^2 - 1), where d is the distance to the quantity on a grid c
        times as coarse. The location error or the scatter is added. With a reference solution, the error is the
        distance to its quantity plus that one's own error.
        """
        variances = self.fine.variances
        ends = self.regions[label]
        blank = np.full(_stacked(ends).shape, np.nan)
        if self._reference is not None:
            values, errors = (
                self._reference.ends(label, variances) if label in self._reference.regions else (blank,) * 2
            )
            return self._distance(label, values) + np.nan_to_num(errors)
        if len(self.surface.fields) < 3:
            return blank
        estimates = {}
        for field, regions in zip(self.surface.fields[1:], self._coarser, strict=True):
            others = (
                _along_variances(field.variances, _stacked(regions[label]), variances)
                if label in regions
                else blank
            )
            coarseness = (len(self.fine.spots) - 1) / (len(field.spots) - 1)
            orders = np.append(2, np.full(blank.shape[1] - 1, _ORDER_OF_DERIVATIVES))[:, None]
            estimates[coarseness] = self._distance(label, others) / (coarseness**orders - 1)
        change = np.max(
            [f * estimates[c] for f, c in zip(_SAFETY_FACTORS, sorted(estimates), strict=False)], axis=0
        )
        is_irregular = callable(self.problem.option.payoff) or is_event(
            self.problem, self.fine.times[self.frame]
        )
        return (_IRREGULAR if is_irregular else 1) * _largest_nearby(change) + np.array(
            [[end.location_error, *_OF_SCATTER * end.scatter] for end in ends]
        )

    def ends(self, label: Label, variances: Array) -> Array:
        """Return a region's quantities, indexed [value or error, side, quantity, variance].

        They are NaN where the region is empty. An end that is not free has no derivatives.
        """
        lines = self.fine.variances
        values = _along_variances(lines, _stacked(self.regions[label]), variances)
        values[1, 0] = np.maximum(values[1, 0], values[0, 0])
        stencil = lagrange(lines, variances, 2)
        errors = (
            np.where(stencil.weight > 1e-9, self._errors(label)[..., stencil.index], 0) * stencil.weight
        ).sum(axis=-1)
        is_missing = np.isnan(values) | np.isnan(values[:, :1])
        return np.where(is_missing, np.nan, [values, errors])

    def region(self, label: Label, variances: Array) -> Region:
        """Return a region's ends and the larger of their errors at the variances, with NaN where it is empty."""
        values, errors = self.ends(label, variances)[:, :, 0]
        return Region(values[0], values[1], errors.max(axis=0))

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
                        **{n: finite_or_none(v[i]) for n, v in at.items()},
                        **self.surface.labels,
                    )
                    for i, y in enumerate(variances)
                    if np.isfinite(at["spot"][i])
                ]
        return fits


def finite_or_none(value: float) -> Any:
    """Return the value as a float, or None if it is not finite."""
    return float(value) if np.isfinite(value) else None
