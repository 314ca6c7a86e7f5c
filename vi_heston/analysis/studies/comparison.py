"""This module prices with every applicable engine, and judges agreement allowing for each one's error and bias."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np

from vi_heston.engines import make_run, solve
from vi_heston.engines.run import Progress
from vi_heston.engines.support import applicable_engines, require_support, unsupported
from vi_heston.errors import InputError, SolveError
from vi_heston.parallel import Comm
from vi_heston.problem import Problem
from vi_heston.problem.engine import SETTINGS
from vi_heston.results import Point, Result
from vi_heston.results.display import Tabular, counted
from vi_heston.results.result import document

type Verdict = Literal["agree", "disagree", "inconclusive"]

_FALSE_ALARM_PROBABILITY = 1e-3
"""This is the probability that Monte Carlo noise alone exceeds its allowance at any of the points."""
_SAFETY_FACTOR = 3.0
"""A grid's error is multiplied by this factor, because it is an estimate and not a bound."""
_EXERCISE_RULE_BIAS = 0.02
"""A fitted exercise rule may lose this fraction of the price."""
_ROUNDING = 1e-10
_MAX_ALLOWANCE_PER_PRICE = 0.05
"""An allowance above this fraction of the price, plus the next term, is too wide for agreement to mean anything."""
_MAX_ALLOWANCE_PER_STRIKE = 0.003
"""This fraction of the strike is added to the widest allowance."""


@dataclass(frozen=True)
class ComparedPoint:
    """A compared point holds every engine's price at one point, and the verdict on them.

    `pair` names the two engines that come closest to their `allowance`, or exceed it furthest.
    """

    spot: float
    variance: float
    time: float
    engines: dict[str, Point]
    verdict: Verdict
    pair: tuple[str, str] | None = None
    gap: float | None = None
    allowance: float | None = None
    short_rate: float | None = None

    def to_dict(self) -> dict[str, Any]:
        engines = {
            name: {key: value for key, value in point.to_dict().items() if key in ("price", "error", "bound")}
            for name, point in self.engines.items()
        }
        return {**vars(self), "engines": engines, "pair": list(self.pair) if self.pair else None}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """A comparison holds the engines' results and the verdict on their agreement.

    `skipped` says, for each engine without a result, why it does not apply or how it failed.
    """

    problem: Problem
    results: dict[str, Result]
    skipped: dict[str, str]
    points: tuple[ComparedPoint, ...]
    verdict: Verdict
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        engines = {
            name: {"stats": dict(result.stats), "tolerance_met": result.tolerance_met}
            for name, result in self.results.items()
        }
        return document(
            self.problem,
            verdict=self.verdict,
            points=[point.to_dict() for point in self.points],
            engines=engines,
            skipped=dict(self.skipped),
            warnings=list(self.warnings),
        )

    def _summary(self) -> str:
        return f"{', '.join(self.results)} at {counted(len(self.points), 'point')}: {self.verdict}"

    def table(self) -> list[dict[str, Any]]:
        return [
            {"engine": engine, **own.to_row(), "verdict": point.verdict}
            for point in self.points
            for engine, own in point.engines.items()
        ]


class _PriceInterval(NamedTuple):
    """An engine puts the true price in [price - margin, price + margin + shortfall]."""

    engine: str
    price: float
    margin: float
    shortfall: float = 0.0
    is_open_above: bool = False
    """This is true if the shortfall is only a guess, so that the true price may lie higher still."""


class _Finding(NamedTuple):
    verdict: Verdict
    pair: tuple[str, str]
    gap: float
    allowance: float


def _bermudan_bias(problem: Problem, point: Point, dates: int) -> float:
    """Return the most carry that an American holder loses by waiting for the next of n exercise dates.

    It is A c (T - t) / n, where A is the amount exchanged at exercise, c the largest rate or yield, and n =
    `dates`.
    """
    from vi_heston.engines.hybrid.mc.schedule import fastest_carry  # Loads numba.

    option = problem.option
    if option.exercise != "american":
        return 0.0
    at_stake = option.strike if option.type == "put" else max(option.strike, point.spot)
    if option.type is None and (table := option.payoff_table):
        at_stake = at_stake * np.abs(table.slopes).max() + np.abs(table.values).max()
    return float(at_stake * fastest_carry(problem, point.time) * (option.maturity - point.time) / dates)


def _price_interval(engine: str, result: Result, point: Point) -> _PriceInterval | None:
    """Return the interval in which an engine puts the true price, or None if it has no error estimate.

    A deterministic engine's error is multiplied by a safety factor. Monte Carlo's 95% half-width is widened by
    Bonferroni's correction over the points, and by its time-step bias. A lower bound also gets a shortfall for
    its suboptimal exercise rule and its discrete exercise dates.
    """
    if point.error is None:
        return None
    if engine != "mc":
        return _PriceInterval(engine, point.price, _SAFETY_FACTOR * point.error)
    normal = NormalDist()
    option = result.problem.option
    widening = normal.inv_cdf(1 - _FALSE_ALARM_PROBABILITY / (2 * len(result.points))) / normal.inv_cdf(0.975)
    margin = point.error * (widening + 2 * result.stats["step_bias"])
    if point.bound != "lower":
        return _PriceInterval(engine, point.price, margin)
    shortfall = _EXERCISE_RULE_BIAS * abs(point.price) + _bermudan_bias(
        result.problem, point, result.stats["exercise_dates"]
    )
    # At a concave kink, a jump of the payoff or a barrier, a missed date costs more than carry.
    is_convex = option.payoff_table is not None and option.payoff_table.is_convex
    return _PriceInterval(engine, point.price, margin, shortfall, not is_convex or option.barrier is not None)


def _compare_pair(first: _PriceInterval, second: _PriceInterval, strike: float) -> _Finding:
    """Judge whether two engines' intervals overlap, and are narrow enough for that to confirm the price."""
    low, high = sorted((first, second), key=lambda interval: interval.price)
    size = max(abs(low.price), abs(high.price))
    gap = high.price - low.price
    allowance = low.margin + low.shortfall + high.margin + _ROUNDING * max(strike, size)
    verdict: Verdict
    if gap > allowance:
        verdict = "inconclusive" if low.is_open_above else "disagree"
    else:
        verdict = (
            "inconclusive"
            if allowance > _MAX_ALLOWANCE_PER_PRICE * size + _MAX_ALLOWANCE_PER_STRIKE * strike
            else "agree"
        )
    return _Finding(verdict, (first.engine, second.engine), gap, allowance)


def _compare_point(results: Mapping[str, Result], index: int, strike: float) -> ComparedPoint:
    """Return the verdict at one point. One pair that disagrees decides; failing that, one that agrees."""
    points = {engine: result.points[index] for engine, result in results.items()}
    intervals = [
        interval
        for engine, point in points.items()
        if (interval := _price_interval(engine, results[engine], point))
    ]
    findings = [_compare_pair(*pair, strike) for pair in combinations(intervals, 2)]
    point = next(iter(points.values()))
    for verdict in ("disagree", "agree", "inconclusive"):
        if matching := [finding for finding in findings if finding.verdict == verdict]:
            worst = max(matching, key=lambda finding: finding.gap / finding.allowance)
            return ComparedPoint(point.spot, point.variance, point.time, points, *worst, point.short_rate)
    return ComparedPoint(
        point.spot, point.variance, point.time, points, "inconclusive", short_rate=point.short_rate
    )


def _for_engine(problem: Problem, engine: str) -> Problem:
    """Return the problem for an engine, with error estimates on unless the user has set otherwise."""
    if engine != problem.engine.name:
        return problem.with_engine(engine)
    if "estimate_error" in SETTINGS[engine] and problem.engine.estimate_error is None:
        return problem.replace({"engine.estimate_error": True})
    return problem


def _run(problem: Problem, engine: str, comm: Comm, progress: Progress) -> Result | str:
    """Return the engine's result, or a message that says how it failed."""

    def report(stage: str, done: int, total: int) -> None:
        progress(f"{engine}: {stage.removeprefix(f'{engine}: ')}", done, total)

    try:
        return solve(_for_engine(problem, engine), comm=comm, progress=report)
    except (InputError, SolveError) as error:
        if isinstance(error, InputError) and engine == problem.engine.name:
            raise
        return f"failed: {error}"
    except Exception as error:
        if comm.size > 1:  # The other ranks may not know of it, and would wait for this one for ever.
            raise
        return f"failed: {type(error).__name__}: {error}"


def _verdict_warnings(results: Mapping[str, Result], points: tuple[ComparedPoint, ...]) -> list[str]:
    """Return warnings about prices that could not be judged or confirmed."""
    warnings = [
        f"{engine}: it gave no error estimate, so its prices are shown but not judged."
        for engine, result in results.items()
        if any(point.error is None for point in result.points)
    ]
    if len(results) == 1:
        warnings.append(f'only engine "{next(iter(results))}" gave prices, so nothing checks them.')
    elif count := sum(point.verdict == "inconclusive" for point in points):
        warnings.append(
            f"at {count} of {len(points)} points no two engines are precise enough to confirm each other. "
            "Use a smaller engine.tol, or more steps, paths or exercise dates."
        )
    return warnings


def compare(problem: Problem, *, comm: Comm | None = None, progress: Progress | None = None) -> Comparison:
    """Price the problem with every engine that can, and judge whether they agree.

    The problem's engine settings apply to the engine that they name; the others run on their defaults.

    Args:
        problem: What `load` or `Problem` made.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.

    Example:
        ```python
        print(vi_heston.compare(problem).verdict)
        ```
    """
    run = make_run(comm, progress)
    engines = applicable_engines(problem)
    if not engines:
        require_support(problem)
    # The named engine goes first, so that a bad setting is refused at once.
    order = sorted(engines, key=lambda engine: engine != problem.engine.name)
    outcomes = {engine: _run(problem, engine, run.comm, run.progress) for engine in order}
    results = {}
    skipped = {}
    warnings = []
    for engine in SETTINGS:
        if engine not in outcomes:
            skipped[engine] = f"cannot handle {' or '.join(unsupported(problem, engine))}"
        elif isinstance(outcome := outcomes[engine], str):
            skipped[engine] = outcome
            warnings.append(f"{engine} {outcome}")
        else:
            results[engine] = outcome
            warnings += [f"{engine}: {warning}" for warning in outcome.warnings]
    if not results:
        raise SolveError(f"no engine gave prices. {' '.join(warnings)}")
    count = len(next(iter(results.values())).points)
    points = tuple(_compare_point(results, index, problem.option.strike) for index in range(count))
    verdicts = {point.verdict for point in points}
    verdict: Verdict = (
        "disagree" if "disagree" in verdicts else "agree" if verdicts == {"agree"} else "inconclusive"
    )
    return Comparison(
        problem, results, skipped, points, verdict, (*warnings, *_verdict_warnings(results, points))
    )
