"""QuantLib's FdHestonVanillaEngine, and the search for its cheapest grid at a given error."""

import itertools
import time

import numpy as np
import QuantLib as ql

from vi_heston import Problem

DAY_COUNT = ql.Actual360()
# Cells in spot, cells in variance and steps: where each axis is probed, and its order of convergence.
_PROBE_BASE, _PROBE_REACH, _ORDERS = (100, 25, 50), (800, 200, 800), (2, 2, 1)
_SIZES = np.unique(np.round(6 * 2 ** (np.arange(60) / 4)).astype(int))


def date(years: float) -> ql.Date:
    days = round(360 * years)
    if abs(days - 360 * years) > 1e-6:
        raise ValueError(f"{years} years is not a whole number of days")
    return ql.Settings.instance().evaluationDate + days


def _curve(rate: float | tuple[tuple[float, float], ...]) -> ql.YieldTermStructureHandle:
    if not isinstance(rate, tuple):
        return ql.YieldTermStructureHandle(ql.FlatForward(date(0), rate, DAY_COUNT))
    knots = [(0, rate[0][1]), *rate, (100, rate[-1][1])]
    return ql.YieldTermStructureHandle(
        ql.ZeroCurve([date(t) for t, _ in knots], [r for _, r in knots], DAY_COUNT)
    )


def price(problem: Problem, spot: float, variance: float, grid: tuple[int, ...]) -> tuple[float, float]:
    """One price on `grid` = (cells in spot, cells in variance, steps), and the seconds that it took."""
    model, option = problem.model, problem.option
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    dynamics = (variance, model.kappa, model.theta, model.sigma, model.rho)
    heston = ql.HestonModel(ql.HestonProcess(_curve(model.rate), _curve(model.dividend), quote, *dynamics))
    end = date(option.maturity)
    exercise = (
        ql.AmericanExercise(date(0), end) if option.exercise == "american" else ql.EuropeanExercise(end)
    )
    kind = ql.Option.Call if option.type == "call" else ql.Option.Put
    contract = ql.VanillaOption(ql.PlainVanillaPayoff(kind, option.strike), exercise)
    cash = model.cash_dividends
    dividends = (
        [ql.DividendVector([date(t) for t, _ in cash], [amount for _, amount in cash])] if cash else []
    )
    nx, ny, steps = map(int, grid)
    contract.setPricingEngine(ql.FdHestonVanillaEngine(heston, *dividends, steps, nx, ny))
    start = time.process_time()
    try:
        value = contract.NPV()
    except RuntimeError:  # Its mesh may not reach the variance that it was built for.
        value = np.inf
    return value, time.process_time() - start


class Search:
    """QuantLib solves once for each point, so trying every grid would take days.

    Its error is close to a sum of one term for each axis. The terms are measured, the cheapest grid is
    predicted from them, and real solves then move that grid down or up until it just passes.
    """

    def __init__(self, problem: Problem, points: list[dict[str, float]]) -> None:
        self.problem, self.strike = problem, problem.option.strike
        # It is let off the points that it refuses.
        self.points = [
            p for p in points if np.isfinite(price(problem, p["spot"], p["variance"], _PROBE_BASE)[0])
        ]
        self.terms = [self._terms(axis) for axis in range(3)]
        self.runs: list[tuple[float, float]] = []

    def _terms(self, axis: int) -> np.ndarray:
        """The largest positive and negative error on this size or any finer one: [sign, size, point]."""
        sizes = _SIZES[_PROBE_REACH[axis] >= _SIZES][::2]
        grids = [(*_PROBE_BASE[:axis], size, *_PROBE_BASE[axis + 1 :]) for size in sizes]
        prices = np.array(
            [[price(self.problem, p["spot"], p["variance"], g)[0] for p in self.points] for g in grids]
        )
        steps = sizes ** -float(_ORDERS[axis])
        slope, limit = np.polyfit(steps[-4:], prices[-4:], 1)
        scaled = (prices - limit) / steps[:, None]
        constants = [
            np.interp(_SIZES, sizes, column, right=s) for column, s in zip(scaled.T, slope, strict=True)
        ]
        errors = np.array(constants).T * _SIZES[:, None] ** -float(_ORDERS[axis]) / self.strike
        return np.maximum.accumulate(np.maximum([errors, -errors], 0)[:, ::-1], axis=1)[:, ::-1]

    def predicted(self, target: float) -> tuple[np.ndarray, list[int]]:
        """The cheapest grid, and the points in the order of their predicted errors."""
        x, y, t = self.terms
        errors = (x[:, :, None, None] + y[:, None, :, None] + t[:, None, None, :]).max(axis=0)
        costs = np.einsum("i,j,k->ijk", *[_SIZES.astype(float)] * 3)
        best = np.unravel_index(
            np.argmin(np.where(errors.max(axis=-1) <= target, costs, np.inf)), costs.shape
        )
        return _SIZES[list(best)], np.argsort(-errors[best]).tolist()

    def trial(self, grid: np.ndarray, order: list[int], target: float) -> tuple[bool, float]:
        """Whether the grid passes, and its seconds for one price. A slow grid is let off all but two points."""
        worst, seconds = 0.0, np.inf
        for count, index in enumerate(list(order), start=1):
            point = self.points[index]
            value, taken = price(self.problem, point["spot"], point["variance"], tuple(grid))
            worst, seconds = max(worst, abs(value - point["price"]) / self.strike), min(seconds, taken)
            if worst > target:
                order.insert(0, order.pop(count - 1))
            if worst > target or (seconds > 5 and count == 2):
                break
        self.runs.append((seconds, worst))
        return worst <= target, seconds

    def best(self, target: float, limit: float) -> tuple[tuple[int, ...], float, bool]:
        """The grid, its seconds, and whether it met the target. If not, the seconds are a lower bound."""
        start, order = self.predicted(target)
        per_node = (
            price(self.problem, **{k: self.points[0][k] for k in ("spot", "variance")}, grid=(200, 50, 100))[
                1
            ]
            / 1e6
        )

        def scaled(notch: int) -> np.ndarray:
            return np.maximum(np.round(start * 1.2 ** (notch / np.array(_ORDERS))), 5).astype(int)

        highest = next(n for n in itertools.count(8, -1) if per_node * scaled(n).prod() <= limit)
        notch = min(0, highest)
        passed, seconds = self.trial(scaled(notch), order, target)
        while passed and (lower := self.trial(scaled(notch - 1), order, target))[0]:
            notch, seconds = notch - 1, lower[1]
        while not passed and notch < highest:
            notch += 1
            passed, seconds = self.trial(scaled(notch), order, target)
        return tuple(scaled(notch).tolist()), seconds, passed
