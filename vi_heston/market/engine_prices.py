"""A chain's prices by the engines themselves, from as few solves as will do."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines import importing
from vi_heston.engines.fourier import european
from vi_heston.engines.run import Run
from vi_heston.engines.support import require_support
from vi_heston.errors import InputError
from vi_heston.market.quotes import Quote, column
from vi_heston.parallel import map_over_ranks
from vi_heston.problem import At, Option, Problem
from vi_heston.problem.parameters import shifts_of
from vi_heston.problem.soundness import check_model
from vi_heston.results.interpolation import lagrange

# Maturities within this factor share a solve, if the model does not change with time.
_MATURITY_RATIO = 6
# Where a price does not scale with the strike, a band of strikes is interpolated between a few that are solved.
_BAND, _MANY_ANCHORS = 2.2, 5
# Cash dividends take solves for each expiry. Unless `tol` is set they get this one, and two anchors, whose line is
# taken to miss by this share of its own rise.
_WITH_DIVIDENDS, _OF_RISE = 4e-5, 0.25
_SPOTS_CHECKED, _MOST_UNKNOWNS = 24, 10_000


class Prices(NamedTuple):
    prices: Array
    errors: Array
    slopes: Array
    """[name, quote], with the variance last. NaN where Fourier's price is exact, and so are its own slopes."""


class SolveStore(Protocol):
    """Keeps finished solves, so that a fit that was stopped goes through its earlier steps at no cost."""

    def get(self, problem: Problem, request: Any) -> Array | None: ...

    def put(self, problem: Problem, request: Any, values: Array) -> None: ...


class _Solve(NamedTuple):
    """One contract. Each member gets `weights` of its rescaled values; `doubts` measure that interpolation."""

    option: Option
    members: Array
    weights: Array
    doubts: Array


def _lagrange_weights(anchors: Array, places: Array) -> Array:
    """[anchor, place]. With all anchors in each stencil, their order does not matter."""
    return lagrange(anchors, places, len(anchors)).weight.T


def _within(values: Array, ratio: float) -> Array:
    """Labels that split the values into the fewest equal ranges whose ends are within the ratio."""
    logs = np.log(values / values.min())
    return np.minimum(logs / (logs.max() + 1e-300), 1 - 1e-9) * np.ceil(logs.max() / np.log(ratio)) // 1


class EnginePrices:
    def __init__(
        self,
        market: Problem,
        quotes: Sequence[Quote],
        names: Sequence[str],
        run: Run,
        store: SolveStore | None,
    ) -> None:
        self._names = list(names)
        self._run = run
        self._market = market
        self._store = store
        self.reused = 0
        """The number of this rank's solves that came from the store."""
        self._strikes, self._maturities = column(quotes, "strike"), column(quotes, "maturity")
        groups = defaultdict(list)
        for index, quote in enumerate(quotes):
            groups[quote.type, self._exercise_of(quote)].append(index)
        self._solves = [
            solve for terms, members in groups.items() for solve in self._plan(*terms, np.array(members))
        ]
        self._flat: dict[Option, Any] = {}
        self._volatilities, self.solved = column(quotes, "implied_volatility"), 0
        self._controls = map_over_ranks(run.comm, lambda own: map(self._control, own), self._solves)

    def _flat_price(self, option: Option, member: int) -> float:
        """At the quote's own constant volatility, rescaled from the option's strike to the quote's."""
        from vi_heston.engines.constant_volatility import ConstantVolatility

        if option not in self._flat:
            self._flat[option] = ConstantVolatility(self._market.model_copy(update={"option": option}), 0.0)
        scale = self._strikes[member] / option.strike
        return float(
            scale
            * self._flat[option].prices(
                self._volatilities[member], np.array(self._market.at.spot) / scale, 1
            )[0]
        )

    def _control(self, solve: _Solve) -> Array:
        """What rescaling the dividends adds to each price at a constant volatility. Only the rest is interpolated."""
        option = solve.option
        if not self._has_dividends(option.maturity):
            return np.zeros(len(solve.members))
        return np.array(
            [
                self._flat_price(option, member)
                - self._flat_price(option.model_copy(update={"strike": strike}), member)
                for member, strike in zip(
                    solve.members.tolist(), self._strikes[solve.members].tolist(), strict=True
                )
            ]
        )

    def _has_dividends(self, maturity: float) -> bool:
        return any(
            amount and time <= maturity * (1 + 1e-9) for time, amount in self._market.model.cash_dividends
        )

    def _exercise_of(self, quote: Quote) -> str:
        """A call on a share that pays nothing is never exercised early."""
        model = self._market.model
        is_held = (
            quote.type == "call" and isinstance(model.rate, float) and model.rate >= 0 and model.dividend == 0
        )
        is_settled = not any(name.startswith(("rate", "dividend")) for name in self._names)
        return (
            "european"
            if is_held and is_settled and not self._has_dividends(quote.maturity or 0)
            else quote.exercise
        )

    def _has_a_formula(self, exercise: str, maturity: float) -> bool:
        return exercise == "european" and self._market.model.is_affine and not self._has_dividends(maturity)

    def _plan(self, kind: str | None, exercise: str, members: Array) -> Iterator[_Solve]:
        model, maturities = self._market.model, self._maturities[members]
        is_steady = (
            not model.varies_in_time and isinstance(model.rate, float) and isinstance(model.dividend, float)
        )
        may_share = np.array(
            [
                is_steady and not (self._has_dividends(t) or self._has_a_formula(exercise, t))
                for t in maturities
            ]
        )
        labels = maturities.copy()
        if may_share.any():
            labels[may_share] = -1 - _within(maturities[may_share], _MATURITY_RATIO)
        for own in (members[labels == label] for label in np.unique(labels)):
            maturity = float(self._maturities[own].max())
            for strike, *rest in self._anchors(own, maturity):
                terms = {"type": kind, "exercise": exercise, "strike": float(strike), "maturity": maturity}
                yield _Solve(Option.model_validate(terms), *rest)

    def _anchors(self, members: Array, maturity: float) -> Iterator[tuple[float, Array, Array, Array]]:
        """Rescaled to another strike, a solve has its dividends in proportion: so interpolate in 1 / strike."""
        is_local = self._market.model.depends_on_spot
        if not (is_local or self._has_dividends(maturity)):
            yield self._market.at.spot[0], members, np.ones(len(members)), np.zeros(len(members))
            return
        count, bands = (
            _MANY_ANCHORS if is_local or self._market.engine.tol else 2,
            _within(self._strikes[members], _BAND),
        )
        for own in (members[bands == band] for band in np.unique(bands)):
            places = 1 / self._strikes[own]
            if len(strikes := np.unique(self._strikes[own])) <= count:
                for strike in strikes:
                    exact = own[self._strikes[own] == strike]
                    yield strike, exact, np.ones(len(exact)), np.zeros(len(exact))
                continue
            anchors = (places.max() + places.min()) / 2 + np.ptp(places) / 2 * np.cos(
                np.pi * (np.arange(count) + 0.5) / count
            )
            weights, cruder = (
                _lagrange_weights(anchors, places),
                _lagrange_weights(np.delete(anchors, count // 2), places),
            )
            doubts = (weights - np.insert(cruder, count // 2, 0, axis=0)) * (_OF_RISE if count == 2 else 1)
            yield from zip(1 / anchors, [own] * count, weights, doubts, strict=True)

    def _rows(self, market: Problem, solve: _Solve, names: list[str]) -> Array:
        option, variance, engine = solve.option, market.at.variance[0], market.engine
        scales, times = (
            self._strikes[solve.members] / option.strike,
            option.maturity - self._maturities[solve.members],
        )
        spots = market.at.spot[0] / scales
        checked = np.unique(np.quantile(spots, np.linspace(0, 1, _SPOTS_CHECKED), method="nearest"))
        at = At(spot=tuple(checked), variance=(variance,), time=tuple(np.unique(times)))
        engine = engine.model_copy(update={"max_unknowns": engine.max_unknowns or _MOST_UNKNOWNS})
        if engine.tol is None and not engine.cells and self._has_dividends(option.maturity):
            engine = engine.model_copy(update={"tol": _WITH_DIVIDENDS})
        problem = Problem.model_construct(model=market.model, option=option, at=at, engine=engine)
        if self._has_a_formula(option.exercise, option.maturity):
            values = european(problem, spots, variance, 0.0)
            return scales * np.vstack(
                [values.price, values.error, np.full((len(names) + 1, len(spots)), np.nan)]
            )
        if problem.has_rate_axis:
            raise InputError("with model.short_rate, only quotes that have a Fourier price can be fitted.")
        return scales * self._by_finite_elements(problem, names, spots, times)

    def _by_finite_elements(self, problem: Problem, names: list[str], spots: Array, times: Array) -> Array:
        request = [names, spots.tolist(), times.tolist()]
        if self._store and (stored := self._store.get(problem, request)) is not None:
            self.reused += 1
            return stored
        require_support(problem)
        check_model(problem)
        with importing("fem"):
            from vi_heston.engines.fem.chain_values import chain_values
        values = chain_values(problem, shifts_of(problem, names), spots, times)
        if self._store:
            self._store.put(problem, request, values)
        return values

    def __call__(self, market: Problem, stage: str, with_slopes: bool) -> Prices:
        names = self._names if with_slopes else []

        def own_rows(solves: Sequence[_Solve]) -> Iterator[Array]:
            for done, solve in enumerate(solves):
                self._run.progress(stage, done, len(solves))
                yield self._rows(market, solve, names)

        found = map_over_ranks(self._run.comm, lambda solves: list(own_rows(solves)), self._solves)
        total, doubt = np.zeros((len(names) + 3, len(self._strikes))), np.zeros(len(self._strikes))
        for solve, rows, control in zip(self._solves, found, self._controls, strict=True):
            rows[0] -= control
            doubt[solve.members] += solve.doubts * rows[0]
            rows[1] *= np.sign(solve.weights)
            total[:, solve.members] += solve.weights * rows
        self.solved += len(self._solves)
        return Prices(total[0], total[1] + np.abs(doubt), total[2:])
