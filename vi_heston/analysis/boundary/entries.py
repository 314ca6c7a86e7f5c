"""Turns the charts of a survey into a `Boundary`, with its entries."""

from dataclasses import replace
from typing import Any

import numpy as np

from vi_heston.analysis.boundary.chart import SPOT, Chart
from vi_heston.analysis.boundary.slice import finite_or_none
from vi_heston.analysis.boundary.survey import Survey
from vi_heston.arrays import Array
from vi_heston.problem.parameters import TIME
from vi_heston.results import Result
from vi_heston.results.boundary import Boundary, ExerciseInterval, Region


def _sensitivities(survey: Survey, ends: Array) -> dict[str, Any]:
    """Return an entry's fields for the derivatives of the edge that faces the strike.

    `ends` is indexed [value or error, side, quantity]. An edge on a barrier or on a peak of the payoff does not move.
    """
    problem = survey.problem
    names = survey.quantities[1:]
    spots = ends[0, :, SPOT]
    with np.errstate(divide="ignore"):
        side = int(np.argmin(np.abs(np.log(spots / problem.option.strike))))
    if problem.option.type:
        side = int(problem.option.type == "put")
    table = np.full((2, len(names)), np.nan)
    own = ends[:, side, SPOT + 1 :]
    table[:, : own.shape[1]] = own if np.isfinite(own[0, 0]) else 0.0
    values, errors = (dict(zip(names, map(finite_or_none, row + 0.0), strict=True)) for row in table)
    order = [*survey.shifted[1:], TIME, *problem.axes[1:]]
    return {
        "sensitivities": {name: values[name] for name in order},
        "sensitivity_errors": {name: errors[name] for name in order},
    }


def _intervals(survey: Survey, chart: Chart, labels: dict[str, Any]) -> list[ExerciseInterval]:
    """Return the entries of one cut, by time, by the order of the requested variances, and from low spots to high."""
    intervals = []
    asked = survey.problem.at.variance
    for row in np.flatnonzero(np.isin(chart.times, survey.reported)):
        for variance, column in zip(asked, np.searchsorted(chart.variances, asked), strict=True):
            for label in sorted(chart.regions):
                ends = chart.regions[label][..., row, column]
                (lower, upper), errors = ends[:, :, SPOT]
                if np.isnan(lower):
                    continue
                more = labels | (_sensitivities(survey, ends) if survey.shifted else {})
                place = float(chart.times[row]), float(variance)
                intervals.append(
                    ExerciseInterval(
                        *place, float(lower), finite_or_none(upper), finite_or_none(errors.max()), **more
                    )
                )
    return intervals


def _boundary_of(survey: Survey, result: Result, chart: Chart, value: float | None) -> Boundary:
    """Return the boundary on the cut at one value of any second factor."""
    factor = result.problem.second_factor
    tables = [table for _, table in sorted(chart.regions.items()) if not np.isnan(table[0, :, SPOT]).all()]
    found = Boundary(
        result.problem,
        tuple(_intervals(survey, chart, factor.labels(value) if factor else {})),
        tuple(sorted(chart.fits, key=lambda fit: (fit.time, fit.variance, fit.spot))),
        chart.times,
        chart.variances,
        tuple(
            Region(table[0, 0, SPOT], table[0, 1, SPOT], table[1, :, SPOT].max(axis=0)) for table in tables
        ),
        result,
        warnings=result.warnings,
    )
    facing = [table[:, int(found.facing_edge(region) == "upper")] for region, table in enumerate(tables)]
    return replace(
        found,
        _derivatives=tuple(dict(zip(survey.quantities, own.swapaxes(0, 1), strict=False)) for own in facing),
    )


def as_boundary(survey: Survey, result: Result) -> Boundary:
    """Return the boundary of a survey, with a cut for each requested value of any second factor."""
    pairs = zip(survey.with_limits(), survey.of_curves.factor_values, strict=True)
    cuts = tuple(_boundary_of(survey, result, chart, value) for chart, value in pairs)
    if not result.problem.listed_factors:
        return cuts[0]
    intervals, fits = (
        tuple(item for cut in cuts for item in getattr(cut, name)) for name in ("intervals", "smooth_fit")
    )
    return replace(cuts[0], intervals=intervals, smooth_fit=fits, cuts=cuts)
