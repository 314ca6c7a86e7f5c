"""This module addresses a model's numbers by name: `rate`, `theta[1]`, `jumps.intensity`, `parameters.nu` and so on."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from vi_heston.problem.generator import StochasticVolatility
from vi_heston.problem.problem import Problem
from vi_heston.problem.table import Table

# A curve with more knots, or more dividends than this, are not differentiated one by one.
_MOST_ENTRIES = 32
_CURVES = ("rate", "dividend")
# A shift is this fraction of a number's size.
_SHIFT = 1e-6
# Time levels are small differences of large numbers near the maturity, so they move by more.
_TIME_SHIFT = 1e-5
TIME = "time"
# A number is taken to have at least this size.
_LEAST_SIZE = 0.05


def _entries(prefix: str, table: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    for name, value in table.items():
        if type(value) is float:
            yield prefix + name, value
        elif isinstance(value, dict) or (isinstance(value, Table) and name in ("jumps", "short_rate")):
            yield from _entries(f"{prefix}{name}.", dict(value))
        elif isinstance(value, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in value):
            is_short = len(value) <= _MOST_ENTRIES or prefix or name not in (*_CURVES, "cash_dividends")
            if name in _CURVES and not prefix:
                yield name, 0.0
            yield from ((f"{prefix}{name}[{i}]", pair[1]) for i, pair in enumerate(value) if is_short)


def parameters_of(model: StochasticVolatility) -> dict[str, float]:
    """Return the model's numbers by name. A curve's own name stands for a parallel shift, and has the value 0."""
    found = dict(_entries("", dict(model)))
    return {name: float(value) for name, value in found.items() if isinstance(value, int | float)}


def _changed(holder: Any, path: list[str], value: Any) -> Any:
    if not path:
        return tuple((time, rate + value) for time, rate in holder) if isinstance(holder, tuple) else value
    name, *rest = path
    if isinstance(holder, tuple):
        return tuple((time, value if i == int(name) else old) for i, (time, old) in enumerate(holder))
    if isinstance(holder, dict):
        return holder | {name: _changed(holder[name], rest, value)}
    return holder.model_copy(update={name: _changed(getattr(holder, name), rest, value)})


def with_parameters[M: StochasticVolatility](model: M, values: Mapping[str, Any]) -> M:
    """Return a copy of the model with these values. It is not validated, so that it may lie just past a limit."""
    for name, value in values.items():
        model = _changed(model, re.findall(r"[^.\[\]]+", name), value)
    return model


class Shift(NamedTuple):
    """A shift holds a problem in which one number is changed by a small `step`, of either sign."""

    name: str
    step: float
    problem: Problem


def time_shift(problem: Problem) -> Shift:
    """Return the shift that stands for time itself. It moves the time levels of a solve, and leaves the problem."""
    return Shift(TIME, _TIME_SHIFT, problem)


def shifts_of(problem: Problem, names: list[str] | None = None) -> tuple[Shift, ...]:
    """Return a shifted problem for each named number, or for all, to take one-sided differences with.

    A correlation or a probability moves towards the middle of its range.
    """
    shifts = []
    values = parameters_of(problem.model)
    for name in values if names is None else names:
        least = _LEAST_SIZE * (problem.option.strike if name.startswith("cash_dividends") else 1)
        step = _SHIFT * max(abs(value := values[name]), least)
        step = -step if value > 0.5 and re.search(r"(rho|p_up)(\[\d+\])?$", name) else step
        model = with_parameters(problem.model, {name: value + step})
        shifts.append(Shift(name, (value + step) - value, problem.with_model(model)))
    return tuple(shifts)
