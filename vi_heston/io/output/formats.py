"""This module formats numbers and problems as text, for the terminal and the report."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from vi_heston.problem import Problem
from vi_heston.problem.feller import MEANINGS
from vi_heston.problem.general_model import GeneralModel
from vi_heston.results import Point, Result
from vi_heston.results.boundary import Boundary, ExerciseInterval, curve_tolerance
from vi_heston.results.points import DEGREES, GREEKS
from vi_heston.results.tables import as_typed

if TYPE_CHECKING:
    from vi_heston.analysis.studies.bracket import Bracket
    from vi_heston.analysis.studies.comparison import Comparison
    from vi_heston.analysis.studies.convergence import Convergence
    from vi_heston.analysis.studies.search import Search
    from vi_heston.analysis.theorems import Check

type Table = tuple[list[str], list[list[str]]]

NO_EXERCISE = "Early exercise never pays at these points and times."


def general(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value + 0.0:.{digits}g}"


def error_bar(error: float | None) -> str:
    """Format an error with two digits, rounded up so that the bar that is shown still covers it."""
    if not error:
        return general(error)
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit - 1e-9) * unit:.1e}"


def decimals(problem: Problem, errors: Sequence[float | None]) -> int:
    """Return enough decimal places for the rounding to stay well inside the error bars."""
    scale = problem.option.strike
    largest = max((error for error in errors if error), default=1e-7 * scale)
    return max(0, 2 - math.floor(math.log10(min(max(largest, 1e-10 * scale), 1e-4 * scale))))


def title(problem: Problem) -> str:
    model = problem.model
    option = problem.option
    name = type(model).__name__
    if isinstance(model, GeneralModel):
        name = (
            "own variance process" if model.variance_process else "Heston" + " in pieces" * model.has_pieces
        )
        extras = [
            word for word, part in (("leverage", model.leverage), ("jumps", model.active_jumps)) if part
        ]
        name += (
            " with " * bool(extras) + " and ".join(extras) + ", Hull-White rate" * bool(model.stochastic_rate)
        )
    if problem.is_heston:
        name = ("Bates" if model.active_jumps else "Heston") + (
            "-Hull-White" if model.stochastic_rate else ""
        )
        name += (
            f", beta {beta:.3g}" if math.isfinite(beta := problem.scales.feller_ratio) else ", beta infinite"
        )
        name += " (2 kappa theta / sigma^2; below 1 the variance reaches 0)"
    return f"{option.description}; {name}"


def duration(stats: Mapping[str, Any]) -> str:
    return f"{stats['seconds']:.2f} s on {stats['ranks']} rank{'s' * (stats['ranks'] > 1)}"


def footer(result: Result) -> str:
    stats = result.stats
    engine = result.problem.engine
    parts: list[str] = [engine.name]
    if "cells" in stats:
        parts.append(" x ".join(map(str, stats["cells"])) + " cells")
    parts += [f"{stats[name]:,} {name}" for name in ("steps", "paths") if isinstance(stats.get(name), int)]
    if result.tolerance_met is not None:
        parts.append(f"tol {engine.tolerance:g} {'met' if result.tolerance_met else 'NOT met'}")
    parts.append(duration(stats))
    kinds = "; at other times ".join(
        f"{MEANINGS[kind]} ({kind})" for kind in stats.get("variance_at_zero", ())
    )
    lines = [f"By Feller's test {kinds}."] if kinds else []
    if "starting_volatility" in stats:
        where = f"At spot {result.problem.at.spot[0]:g} and variance {result.problem.at.variance[0]:g}"
        lines.append(f"{where} the leverage makes the spot's volatility {stats['starting_volatility']:.2%}.")
    return "\n".join([*lines, ", ".join(parts)])


def with_error(value: float | None, error: float | None, size: float) -> str:
    """Format a value with its error in the last digits, as in -0.41237(15) for an error of 0.00015.

    A value that is negligible beside `size` is shown as 0.
    """
    if value is None or error is None or error < 1e-9 * size:
        return general(
            value if value is None or abs(value) > 1e-12 * size else 0.0, 5 if error is None else 9
        )
    places = 1 - math.floor(math.log10(error))
    units = math.ceil(error * 10**places + 0.5)
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}({units * 10 ** max(-places, 0)})"


def _coordinate_columns(problem: Problem) -> list[str]:
    return [
        "spot",
        "variance",
        *(["time"] if problem.at.time != (0.0,) else []),
        *["short_rate"] * bool(problem.at.short_rate),
    ]


def price_table(problem: Problem, points: Sequence[Point]) -> Table:
    places = decimals(problem, [point.error for point in points])
    where = _coordinate_columns(problem)
    extras = (*GREEKS, "rate_delta", "implied_volatility")
    # If vega has an error bar, a missing Greek has been withheld, so it keeps its column.
    kept = GREEKS if any(point.vega_error is not None for point in points) else ()
    shown = [
        name for name in extras if name in kept or any(getattr(point, name) is not None for point in points)
    ]
    rows = [
        [
            *(general(getattr(point, name), 10) for name in where),
            f"{point.price:.{places}f}",
            error_bar(point.error),
            *(
                with_error(
                    getattr(point, name),
                    getattr(point, f"{name}_error", None),
                    problem.option.strike ** DEGREES.get(name, name == "rate_delta"),
                )
                for name in shown
            ),
        ]
        for point in points
    ]
    price = "lower bound" if any(point.bound for point in points) else "price"
    return [
        *where,
        price,
        "error",
        *(name.replace("_volatility", " vol").replace("_", " ") for name in shown),
    ], rows


def sensitivity_table(problem: Problem, points: Sequence[Point]) -> Table:
    names = list(dict.fromkeys(name for point in points for name in point.sensitivities or ()))
    where = _coordinate_columns(problem)
    rows = [
        [
            *(general(getattr(point, name), 10) for name in where),
            *(
                with_error(
                    (point.sensitivities or {}).get(name),
                    (point.sensitivity_errors or {}).get(name),
                    problem.option.strike,
                )
                for name in names
            ),
        ]
        for point in points
    ]
    return [*where, *(f"d/d {name}" for name in names)], rows


def interval_table(problem: Problem, intervals: Sequence[ExerciseInterval]) -> Table:
    errors = [i.error for i in intervals if i.error]
    places = max(
        0, 5 - math.floor(math.log10(problem.option.strike)), -math.floor(math.log10(min(errors, default=1)))
    )
    where = ["time", "variance", *["short_rate"] * bool(problem.at.short_rate)]
    rows = [
        [
            *(general(getattr(i, name), 10) for name in where),
            f"{i.lower:.{places}f}" if i.lower else "0",
            "none" if i.upper is None else f"{i.upper:.{places}f}",
            error_bar(i.error),
        ]
        for i in intervals
    ]
    return [*where, "lower", "upper", "error"], rows


def boundary_table(boundary: Boundary) -> Table:
    """Return a table of the exercise intervals, each with the smooth fit at its edge.

    An interval with two free edges shows the one that fits worse.
    """
    header, rows = interval_table(boundary.problem, boundary.intervals)
    fits = defaultdict(list)
    for fit in boundary.smooth_fit:
        fits[fit.time, fit.variance, fit.short_rate].append(fit)
    for i, row in zip(boundary.intervals, rows, strict=True):
        own = [
            fit
            for fit in fits[i.time, i.variance, i.short_rate]
            if 0.999 * i.lower <= fit.spot <= 1.001 * (i.upper or math.inf)
        ]
        if worst := max(own, key=lambda fit: fit.spot_gap, default=None):
            pairs = (worst.spot_gap, worst.spot_resolution), (worst.variance_gap, worst.variance_resolution)
            row += [
                *(f"{general(gap, 2)} [{general(mesh, 2)}]" for gap, mesh in pairs),
                general(worst.gamma_jump, 3),
            ]
        else:
            row += ["-"] * 3
    return [*header, "spot gap [mesh]", "variance gap [mesh]", "gamma jump"], rows


def boundary_sensitivity_table(boundary: Boundary) -> Table:
    """Return a table of the derivatives of each entry's edge that faces the strike. (?) marks one without a bar."""
    header, rows = interval_table(boundary.problem, boundary.intervals)
    names = list(boundary.intervals[0].sensitivities or ())
    where = header.index("lower")

    def cell(entry: ExerciseInterval, name: str) -> str:
        value, error = ((own or {})[name] for own in (entry.sensitivities, entry.sensitivity_errors))
        return with_error(value, error, boundary.problem.option.strike) + "(?)" * (
            value is not None and error is None
        )

    rows = [
        [*row[:where], *(cell(entry, name) for name in names)]
        for entry, row in zip(boundary.intervals, rows, strict=True)
    ]
    return [*header[:where], *(f"db/d {name}" for name in names)], rows


def boundary_footer(boundary: Boundary) -> str:
    """Return the footer of the prices' solve, and a line on whether the boundary meets its own tolerance."""
    if boundary.tolerance_met is None:
        return footer(boundary.result)
    tolerance = boundary.problem.engine.boundary_tolerance
    looser = curve_tolerance(boundary.problem)
    verdict = f"boundary_tol {tolerance:g} {'met' if boundary.tolerance_met else 'NOT met'}"
    scope = f" at the entries, and {looser:g} between them" if looser > tolerance else ""
    patches = len(boundary.result.stats.get("patches", ()))
    return f"{footer(boundary.result)}\n{verdict}{scope}" + f", on {patches} more meshes" * (patches > 1)


def boundary_notes(boundary: Boundary) -> str:
    at = boundary.problem.at
    solved = boundary.result.surface
    times = solved.times if solved and at.time == (0.0,) else at.time
    slack = boundary.problem.option.date_tolerance
    idle = [f"{t:.4g}" for t in times if all(abs(i.time - t) > slack for i in boundary.intervals)]
    listed = f" It never pays at time {', '.join(idle[:6])}{', ...' * (len(idle) > 6)}." if idle else ""
    return (
        "Exercise when lower <= spot <= upper. A point that was examined has no row if exercise never pays "
        f"there.{listed}\n"
        "A gap bounds the jump in the price's slope at the boundary. Compare it with what the mesh alone "
        "can cause, in\n"
        "brackets; a larger one that falls with `tol` is the mesh's too. The gamma jump is over its value in theory."
    )


def check_table(checks: Sequence["Check"]) -> Table:
    rows = [[c.name, c.status, general(c.measured, 3), general(c.threshold, 3), c.detail] for c in checks]
    return ["check", "status", "measured", "threshold", "detail"], rows


def search_table(search: "Search") -> Table:
    """Return a table that counts each check's verdicts over the cases, and names the case in which it fares worst."""
    statuses = ("holds", "inconclusive", "fails", "not-applicable")
    counts: Counter[tuple[str, str]] = Counter(
        (check.name, check.status) for case in search.cases for check in case.checks
    )
    rows = []
    for case, check in search.worst():
        changes = ", ".join(f"{key} = {as_typed(value)}" for key, value in case.changes.items())
        measure = f": {general(check.measured, 3)} against {general(check.threshold, 3)}" * (
            check.measured is not None
        )
        worst = "" if check.status == "not-applicable" else f"{changes}{measure}"
        rows.append([check.name, *(str(counts[check.name, status]) for status in statuses), worst])
    return ["check", *statuses, "worst case"], rows


def convergence_table(convergence: "Convergence") -> Table:
    rows = [
        [
            s.engine,
            f"{s.refined} {s.sizes[0]:.3g} to {s.sizes[-1]:.4g}",
            s.quantity,
            "  ".join(f"{change:.1e}" for change in s.changes),
            "-" if s.order is None else f"{s.order:.2f}",
        ]
        for s in convergence.series
    ]
    return ["engine", "refined", "quantity", "changes over the strike", "order"], rows


def bracket_table(bracket: "Bracket") -> Table:
    problem = bracket.problem
    where = _coordinate_columns(problem)
    places = decimals(problem, [error for p in bracket.points for error in (p.lower_error, p.upper_error)])
    rows = [
        [
            *(general(getattr(p, name), 10) for name in where),
            *(
                f"{value:.{places}f} +- {error_bar(error):<7}"
                for value, error in ((p.lower, p.lower_error), (p.price, p.error), (p.upper, p.upper_error))
            ),
            f"{(p.upper + p.upper_error - p.lower + p.lower_error) / problem.option.strike:.1e}",
            "inside" if p.is_inside else "OUTSIDE",
        ]
        for p in bracket.points
    ]
    return [*where, "lower bound", "price", "upper bound", "width", "verdict"], rows


def bracket_footer(bracket: "Bracket") -> str:
    stats = bracket.stats
    return (
        "A bound's error is its 95% half-width plus the scheme's bias. The width includes both, over the strike.\n"
        f"{stats['paths']:,} paths, up to {stats['exercise_dates']:,} dates, {duration(stats)}"
    )


def comparison_table(comparison: "Comparison") -> Table:
    problem = comparison.problem
    engines = list(comparison.results)
    where = _coordinate_columns(problem)
    places = {
        name: decimals(problem, [p.error for p in result.points])
        for name, result in comparison.results.items()
    }

    def cell(engine: str, point: Point) -> str:
        price = f"{'>= ' if point.bound else ''}{point.price:.{places[engine]}f}"
        return price if point.error is None else f"{price} +- {error_bar(point.error):<7}"

    rows = [
        [
            *(general(getattr(p, name), 10) for name in where),
            *(cell(e, p.engines[e]) for e in engines),
            p.verdict,
        ]
        for p in comparison.points
    ]
    return [*where, *engines, "verdict"], rows
