"""Numbers and problems as text, for the terminal and the report."""

import math
from collections.abc import Sequence

from vi_heston.problem import Problem
from vi_heston.results import Point

type Table = tuple[list[str], list[list[str]]]


def general(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value + 0.0:.{digits}g}"


def error_bar(error: float | None) -> str:
    """Two digits, rounded up, so that the bar that is shown still covers."""
    if not error:
        return general(error)
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit - 1e-9) * unit:.1e}"


def decimals(problem: Problem, errors: Sequence[float | None]) -> int:
    """Enough for rounding to stay well inside the error bars."""
    scale = problem.option.strike
    largest = max((error for error in errors if error), default=1e-7 * scale)
    return max(0, 2 - math.floor(math.log10(min(max(largest, 1e-10 * scale), 1e-4 * scale))))


def title(problem: Problem) -> str:
    model, option = problem.model, problem.option
    name = ("Bates" if model._jumps else "Heston") + ("-Hull-White" if model._short_rate else "")
    kind = ("knock-out " if option.barrier else "") + (option.type or "option")
    beta = f"{model.beta:.3g}" if math.isfinite(model.beta) else "infinite"
    return f"{option.exercise.title()} {kind}, strike {option.strike:g}, maturity {option.maturity:g}; {name}, beta {beta}"


def price_table(problem: Problem, points: Sequence[Point]) -> Table:
    places = decimals(problem, [point.error for point in points])
    where = ["spot", "variance", *(["time"] if problem.at.time != (0.0,) else [])]
    extras = ("delta", "gamma", "theta", "vega", "implied_volatility")
    shown = [name for name in extras if any(getattr(point, name) is not None for point in points)]
    rows = [
        [
            *(general(getattr(point, name), 10) for name in where),
            f"{point.price:.{places}f}",
            error_bar(point.error),
            *(general(_denoised(problem, name, getattr(point, name)), 5) for name in shown),
        ]
        for point in points
    ]
    price = "lower bound" if any(point.bound for point in points) else "price"
    return [*where, price, "error", *(name.replace("_volatility", " vol") for name in shown)], rows


def _denoised(problem: Problem, name: str, value: float | None) -> float | None:
    scale = problem.option.strike ** {"gamma": -1, "theta": 1, "vega": 1}.get(name, 0)
    return value if value is None or abs(value) > 1e-12 * scale else 0.0
