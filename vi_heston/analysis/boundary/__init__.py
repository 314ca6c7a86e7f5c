"""The exercise boundary with its error, from the solutions on several grids."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from vi_heston.analysis.boundary import smooth_fit
from vi_heston.analysis.boundary.contact import is_event, waiting_cost
from vi_heston.analysis.boundary.edges import Ends, Label, blended, locate_regions
from vi_heston.arrays import Array
from vi_heston.engines import make_run, run_engine
from vi_heston.engines.run import Estimate, Goal, Progress, Run, Store
from vi_heston.errors import InputError
from vi_heston.parallel import Comm, alone, on_first_rank
from vi_heston.problem import Problem
from vi_heston.results import Result, Surface
from vi_heston.results.boundary import Boundary, ExerciseInterval, Region, SmoothFit
from vi_heston.results.interpolation import across_gaps, lagrange, running_max

# A price's error shows in the boundary many times over: the boundary's tolerance is this multiple of `tol`.
TOLERANCE_FACTOR = 50
_DEFAULT_TIMES = 10


def _along_variances(nodes: Array, values: Array, variances: Array) -> Array:
    return across_gaps(values, lambda table, width: lagrange(nodes, variances, width).along_spots(table))


class Slice:
    """The exercise region at one kept time."""

    def __init__(self, surface: Surface, frame: int) -> None:
        self.surface, self.frame, self.problem, self.fine = (
            surface,
            frame,
            surface.problem,
            surface.fields[0],
        )
        self._noise = surface.estimate.solver_error * self.problem.option.strike
        self.regions = self._on_level(0)

    def _on_level(self, level: int) -> dict[Label, tuple[Ends, Ends]]:
        field = self.surface.fields[level]
        if field.rate_offsets is None:
            return locate_regions(self.problem, field, self.frame, self._noise)
        whole = self.surface.rate_fields[level]
        planes = whole.neighbours(field.rate_offsets[self.frame])
        regions = blended(
            [(locate_regions(self.problem, whole.plane(n), self.frame, self._noise), w) for n, w in planes]
        )
        if (
            planes[1:]
            and self.problem.option.is_vanilla
            and not is_event(self.problem, field.times[self.frame])
        ):
            # A neighbouring plane may have a region where waiting is free at this rate.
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
        return [self._on_level(level) for level in range(1, len(self.surface.fields))]

    @cached_property
    def _reference(self) -> "Slice | None":
        if (reference := self.surface.reference) is None:
            return None
        return Slice(reference, int(np.argmin(np.abs(reference.times - self.fine.times[self.frame]))))

    def _distance(self, label: Label, others: list[Array]) -> Array:
        """From this grid's ends to those given. If only this grid has the region, its whole width is in doubt."""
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
        """On each line of the finest grid. A neighbour's change counts too, since one may vanish by chance."""
        variances, blank = self.fine.variances, np.full(len(self.fine.variances), np.nan)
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
        if label not in self.regions:
            return Region(*np.full((3, len(variances)), np.nan))
        lower, upper = (
            _along_variances(self.fine.variances, ends.spot, variances) for ends in self.regions[label]
        )
        error = np.interp(variances, self.fine.variances, self.error(label))
        return Region(lower, np.maximum(upper, lower), np.where(np.isnan(lower), np.nan, error))

    def intervals(self, variances: Array) -> list[ExerciseInterval]:
        regions, time = (
            [self.region(label, variances) for label in sorted(self.regions)],
            float(self.fine.times[self.frame]),
        )
        return [
            ExerciseInterval(
                time,
                float(y),
                float(r.lower[i]),
                _finite(r.upper[i]),
                _finite(r.error[i]),
                self.surface.short_rate,
            )
            for i, y in enumerate(variances)
            for r in regions
            if not np.isnan(r.lower[i])
        ]

    def smooth_fit(self, variances: Array) -> list[SmoothFit]:
        fits, stencil = [], lagrange(self.fine.variances, variances, 2)
        for label in sorted(self.regions):
            for window in (ends.window for ends in self.regions[label] if ends.window):
                measures = {name: np.full(len(self.fine.variances), np.nan) for name in smooth_fit.MEASURES}
                for name, values in smooth_fit.measure(window).items():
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
                        **{n: _finite(v[i]) for n, v in at.items()},
                        short_rate=self.surface.short_rate,
                    )
                    for i, y in enumerate(variances)
                    if np.isfinite(at["spot"][i])
                ]
        return sorted(fits, key=lambda fit: (fit.variance, fit.spot))


def _finite(value: float) -> Any:
    return float(value) if np.isfinite(value) else None


def _frames(surface: Surface, times: tuple[float, ...]) -> list[int]:
    return sorted({int(np.argmin(np.abs(surface.times - time))) for time in times})


class _Slices:
    """Makes each slice of the latest surface once."""

    def __init__(self) -> None:
        self._finest: object = None
        self._made: dict[tuple[float | None, int], Slice] = {}

    def of(self, surface: Surface, frame: int) -> Slice:
        if (grids := surface.rate_fields or surface) is not self._finest:
            self._finest, self._made = grids, {}
        if (key := (surface.short_rate, frame)) not in self._made:
            self._made[key] = Slice(surface, frame)
        return self._made[key]

    def requested_intervals(self, surface: Surface) -> list[ExerciseInterval]:
        """Those at which the tolerance is enforced. If exercise never pays at time 0, the first at which it does."""
        return [interval for cut in surface.live.requested_cuts for interval in self._enforced(cut)]

    def _enforced(self, surface: Surface) -> list[ExerciseInterval]:
        problem, variances = surface.problem, np.array(surface.problem.at.variance)
        if problem.at.time != (0.0,):
            return [
                i
                for frame in _frames(surface, problem.at.time)
                for i in self.of(surface, frame).intervals(variances)
            ]
        start = problem.option.exercise_start or 0
        late = start + 0.8 * (problem.option.maturity - start)
        frames = (f for f, t in enumerate(surface.times) if t <= late or is_event(problem, t))
        return next(filter(None, (self.of(surface, frame).intervals(variances) for frame in frames)), [])

    def estimates(self, surface: Surface, keys: Collection[Any] | None) -> dict[Any, Estimate]:
        """Of the intervals' widths. An edge far above the strike is judged in proportion to its spot."""
        problem, found = surface.problem, {}
        frames = _frames(surface, tuple(time for (time, *_), _ in keys or ()))
        intervals = (
            self.requested_intervals(surface)
            if keys is None
            else [
                i
                for cut in surface.live.requested_cuts
                for frame in frames
                for i in self.of(cut, frame).intervals(np.array(problem.at.variance))
            ]
        )
        for place, group in groupby(intervals, lambda i: (i.time, i.variance, i.short_rate)):
            for number, i in enumerate(group):
                allowed = TOLERANCE_FACTOR * problem.engine.tolerance * problem.option.strike
                size = max(1, i.lower / problem.option.strike)
                width = (
                    np.log(size) * problem.option.strike
                    if i.upper is None and size > 1
                    else (i.upper or 0) - i.lower
                )
                found[place, number] = Estimate(width / allowed, (i.error or 0) / size / allowed)
        return found


def _limit_at_maturity(problem: Problem, last: Region, short_rate: float | None) -> Region | None:
    """The region just before the maturity: in the money, and where waiting costs."""
    model, option = problem.model, problem.option
    if not option.is_vanilla or option.exercise != "american" or model.active_jumps or problem.dividends_due:
        return None
    rate, dividend = (
        float(curve.forward(option.maturity - option.date_tolerance))
        for curve in (model.rate_curve, model.yield_curve)
    )
    rate = rate if short_rate is None else short_rate
    if not dividend and (rate > 0) != (option.type == "put"):
        return Region(*np.full((3, len(last.lower)), np.nan))
    lower, upper = (0.0, 1.0) if option.type == "put" else (1.0, np.inf)
    if dividend and (dividend > 0) == (option.type == "put"):
        upper = min(upper, rate / dividend)
    elif dividend:
        lower = max(lower, rate / dividend)
    ends = (lower, upper, 0.0) if lower < upper else (np.nan,) * 3
    return Region(*(np.full(last.lower.shape, option.strike * end) for end in ends))


def extract_boundary(result: Result, made: _Slices | None = None) -> Boundary:
    """The boundary at every kept time of a finite-element result. A knock-in's is the live option's."""
    assert result.surface is not None
    made = made or _Slices()
    cuts = tuple(_boundary_of(result, cut, made) for cut in result.surface.live.requested_cuts)
    if not result.problem.at.short_rate:
        return cuts[0]
    intervals, fits = (
        tuple(item for cut in cuts for item in getattr(cut, name)) for name in ("intervals", "smooth_fit")
    )
    return replace(cuts[0], intervals=intervals, smooth_fit=fits, by_rate=cuts)


def _boundary_of(result: Result, surface: Surface, made: _Slices) -> Boundary:
    problem = result.problem
    slices = [made.of(surface, frame) for frame in range(len(surface.times))]
    asked, lines, times = np.array(problem.at.variance), surface.fields[0].variances, surface.times
    reported = (
        slices
        if problem.at.time == (0.0,)
        else [slices[frame] for frame in _frames(surface, problem.at.time)]
    )
    lines = lines[np.abs(lines[:, None] - np.unique(asked)[:100]).min(axis=1) > 1e-6 * lines[1]]
    variances = np.unique(
        [*lines[lines < surface.variance_range[1]], *np.unique(asked)[:100], surface.variance_range[1]]
    )
    rows = [
        [part.region(label, variances) for part in slices]
        for label in sorted({k for s in slices for k in s.regions})
    ]
    if (
        len(rows) == 1
        and times[-1] < problem.option.maturity
        and (limit := _limit_at_maturity(surface.problem, rows[0][-1], surface.short_rate))
    ):
        rows, times = [[*rows[0], limit]], np.append(times, problem.option.maturity)
    return Boundary(
        problem,
        tuple(interval for part in reported for interval in part.intervals(asked)),
        tuple(fit for part in reported for fit in part.smooth_fit(asked)),
        times,
        variances,
        tuple(
            Region(*(np.array([getattr(r, name) for r in row]) for name in ("lower", "upper", "error")))
            for row in rows
        ),
        result,
        warnings=result.warnings,
    )


def _scouted_edges(problem: Problem) -> tuple[float, ...]:
    """Where a coarse solve puts the boundary."""
    settings = {
        "cells": [96, 24, 4 * len(problem.at.short_rate or ()) + 4][: 2 + problem.has_rate_axis],
        "steps": 24,
        "estimate_error": False,
    } | dict.fromkeys(["mesh", "degree", "refinements"])
    scout = problem.replace({f"engine.{key}": value for key, value in settings.items()})
    surface = run_engine(scout, Run(alone()), goal=Goal(is_wide=True)).surface
    assert surface is not None
    return tuple(end for i in _Slices().requested_intervals(surface) for end in (i.lower, i.upper) if end)


def boundary(
    problem: Problem,
    *,
    comm: Comm | None = None,
    progress: Progress | None = None,
    checkpoints: Store | None = None,
) -> Boundary:
    """The exercise region, on a mesh that follows its edge until that is within 50 `tol` at the problem's points.

    Args:
        problem: What `load` or `Problem` made.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.
        checkpoints: Where a finite-element solve stores its state as it goes.

    Example:
        ```python
        b = vi_heston.boundary(problem)
        print(b(0.1, 0.04))
        ```
    """
    engine, option, run = problem.engine, problem.option, make_run(comm, progress, checkpoints)
    if engine.name != "fem":
        raise InputError(f'engine.name = "{engine.name}" gives no exercise boundary: it must be "fem".')
    goal, slices, is_driven = Goal(is_wide=True), _Slices(), not (engine.cells or engine.steps)
    if is_driven and option.exercise != "european":
        window = option.maturity - (option.exercise_start or 0)
        ladder = option.maturity - window * (np.arange(1, _DEFAULT_TIMES) / _DEFAULT_TIMES) ** 2
        # Backwards from a jump of the model the boundary starts afresh, as from the maturity.
        jumps = np.array(problem.model.jump_times(problem.region))
        if len(jumps) <= _DEFAULT_TIMES:
            ladder = np.append(ladder, jumps - np.diff(jumps, prepend=0) * np.array([[0], [0.04], [0.25]]))
        times = tuple(
            float(f"{t:.12g}")
            for t in ladder
            if t > max(min(problem.at.time), option.exercise_start or 0) and option.exercise == "american"
        )
        edges = on_first_rank(run.comm, lambda: _scouted_edges(problem))
        goal = Goal(True, times if len(problem.at.time) < _DEFAULT_TIMES else (), edges, slices.estimates)
    found = extract_boundary(run_engine(problem, run, goal=goal), slices)
    met, warnings = None, []
    if goal.estimates and found.result.surface and not engine.mesh:
        excess, allowed = goal.error_ratio(found.result.surface), TOLERANCE_FACTOR * engine.tolerance
        if not (met := excess <= 1):
            warnings.append(
                f"the boundary's tolerance, {allowed:g} of the strike, was not met: the estimated error is "
                f"{excess * allowed:.2g}. Raise engine.max_unknowns or engine.tol."
            )
    if option.exercise == "european":
        warnings.append("a European option has no early exercise, and so no boundary.")
    elif option.knock_in:
        warnings.append(
            "a knock-in option can be exercised only once it is knocked in: this is its boundary then."
        )
    return replace(found, tolerance_met=met, warnings=(*found.warnings, *warnings))
