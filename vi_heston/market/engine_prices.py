"""This module prices an option chain with the engines themselves, from as few solves as possible."""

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
# Where a price does not scale with the strike, strikes within this factor form a band. Their prices are
# interpolated between a few strikes that are solved, called anchors.
_STRIKE_BAND_RATIO = 2.2
# A band has this many anchors under a leverage function or if `tol` is set, and otherwise two.
_ACCURATE_ANCHOR_COUNT = 5
# Cash dividends need solves for each expiry, so those solves get this tolerance unless `tol` is set.
_DIVIDEND_TOL = 4e-5
# The line through two anchors is taken to miss by this fraction of its own rise.
_LINEAR_ERROR_FRACTION = 0.25
# The tolerance is enforced at no more than this many spots of a solve.
_SPOTS_CHECKED = 24
# A solve stops refining at this many unknowns, unless `max_unknowns` is set.
_MAX_UNKNOWNS = 10_000


class Prices(NamedTuple):
    prices: Array
    errors: Array
    slopes: Array
    """The derivatives are indexed [name, quote], with that in the variance last.

    They are NaN where the Fourier price is exact, because its own derivatives are then exact too.
    """


class SolveStore(Protocol):
    """A store keeps finished solves, so that a fit that was stopped repeats its earlier steps at no cost."""

    def get(self, problem: Problem, request: Any) -> Array | None: ...

    def put(self, problem: Problem, request: Any, values: Array) -> None: ...


class _Solve(NamedTuple):
    """This is one contract to solve, which contributes to the quotes whose indices are `members`.

    Each of them gets its rescaled values times `weights`. The same sum with `error_weights` estimates the error
    of that interpolation.
    """

    option: Option
    members: Array
    weights: Array
    error_weights: Array


def _lagrange_weights(anchors: Array, places: Array) -> Array:
    """Return the Lagrange basis polynomials of the anchors at the places, indexed [anchor, place].

    Every stencil has all the anchors, so their order does not matter.
    """
    return lagrange(anchors, places, len(anchors)).weight.T


def _geometric_bins(values: Array, ratio: float) -> Array:
    """Return labels that split the values into the fewest equal ranges in log whose ends are within the ratio."""
    logs = np.log(values / values.min())
    return np.minimum(logs / (logs.max() + 1e-300), 1 - 1e-9) * np.ceil(logs.max() / np.log(ratio)) // 1


class EnginePrices:
    """This prices a chain's quotes for any trial model, with a plan of solves that is made once."""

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
        """This counts the solves of this rank that came from the store."""
        self._strikes, self._maturities = column(quotes, "strike"), column(quotes, "maturity")
        groups = defaultdict(list)
        for index, quote in enumerate(quotes):
            groups[quote.type, self._exercise_of(quote)].append(index)
        self._solves = [
            solve for terms, members in groups.items() for solve in self._plan(*terms, np.array(members))
        ]
        self._flat: dict[Option, Any] = {}
        self._volatilities = column(quotes, "implied_volatility")
        self.solved = 0
        self._controls = map_over_ranks(run.comm, lambda own: map(self._control, own), self._solves)

    def _flat_price(self, option: Option, member: int) -> float:
        """Return the option's price at the quote's own constant volatility, rescaled to the quote's strike."""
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
        """Return a control variate: what rescaling the dividends adds to each price at constant volatility.

        It is subtracted from the solved prices, so that only the remainder is interpolated.
        """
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
        """Return the exercise style with which to price a quote.

        A call on a share that pays nothing is never exercised early at a rate >= 0, so it is priced as
        European.
        """
        model = self._market.model
        is_never_exercised = (
            quote.type == "call" and isinstance(model.rate, float) and model.rate >= 0 and model.dividend == 0
        )
        is_carry_fixed = not any(name.startswith(("rate", "dividend")) for name in self._names)
        return (
            "european"
            if is_never_exercised and is_carry_fixed and not self._has_dividends(quote.maturity or 0)
            else quote.exercise
        )

    def _has_a_formula(self, exercise: str, maturity: float) -> bool:
        return exercise == "european" and self._market.model.is_affine and not self._has_dividends(maturity)

    def _plan(self, kind: str | None, exercise: str, members: Array) -> Iterator[_Solve]:
        """Yield the solves for quotes of one type and exercise style.

        If the model is constant in time, a shorter maturity is read from a longer solve at a later time.
        """
        model = self._market.model
        maturities = self._maturities[members]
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
            labels[may_share] = -1 - _geometric_bins(maturities[may_share], _MATURITY_RATIO)
        for own in (members[labels == label] for label in np.unique(labels)):
            maturity = float(self._maturities[own].max())
            for strike, *rest in self._anchors(own, maturity):
                terms = {"type": kind, "exercise": exercise, "strike": float(strike), "maturity": maturity}
                yield _Solve(Option.model_validate(terms), *rest)

    def _anchors(self, members: Array, maturity: float) -> Iterator[tuple[float, Array, Array, Array]]:
        """Yield each strike to solve, with its quotes, interpolation weights and error weights.

        If prices scale with the strike, one solve serves all. Otherwise each band of strikes K is interpolated
        at Chebyshev nodes in 1 / K, because a solve that is rescaled to another strike has its dividends scaled
        in proportion. The error is estimated by leaving one node out. A band with no more strikes than nodes is
        solved at each strike.
        """
        is_local = self._market.model.depends_on_spot
        if not (is_local or self._has_dividends(maturity)):
            yield self._market.at.spot[0], members, np.ones(len(members)), np.zeros(len(members))
            return
        count = _ACCURATE_ANCHOR_COUNT if is_local or self._market.engine.tol else 2
        bands = _geometric_bins(self._strikes[members], _STRIKE_BAND_RATIO)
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
            weights = _lagrange_weights(anchors, places)
            lower_order = _lagrange_weights(np.delete(anchors, count // 2), places)
            error_weights = (weights - np.insert(lower_order, count // 2, 0, axis=0)) * (
                _LINEAR_ERROR_FRACTION if count == 2 else 1
            )
            yield from zip(1 / anchors, [own] * count, weights, error_weights, strict=True)

    def _rows(self, market: Problem, solve: _Solve, names: list[str]) -> Array:
        """Return one solve's price, error and derivatives as rows, rescaled to each quote's strike."""
        option = solve.option
        variance = market.at.variance[0]
        engine = market.engine
        scales = self._strikes[solve.members] / option.strike
        times = option.maturity - self._maturities[solve.members]
        spots = market.at.spot[0] / scales
        checked = np.unique(np.quantile(spots, np.linspace(0, 1, _SPOTS_CHECKED), method="nearest"))
        at = At(spot=tuple(checked), variance=(variance,), time=tuple(np.unique(times)))
        engine = engine.model_copy(update={"max_unknowns": engine.max_unknowns or _MAX_UNKNOWNS})
        if engine.tol is None and not engine.cells and self._has_dividends(option.maturity):
            engine = engine.model_copy(update={"tol": _DIVIDEND_TOL})
        problem = Problem.model_construct(model=market.model, option=option, at=at, engine=engine)
        if self._has_a_formula(option.exercise, option.maturity):
            values = european(problem, spots, variance, 0.0)
            return scales * np.vstack(
                [values.price, values.error, np.full((len(names) + 1, len(spots)), np.nan)]
            )
        if factor := problem.second_factor:
            raise InputError(f"with {factor.source}, only quotes that have a Fourier price can be fitted.")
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
        """Price every quote under the model of `market`, with the solves shared among the ranks."""
        names = self._names if with_slopes else []

        def own_rows(solves: Sequence[_Solve]) -> Iterator[Array]:
            for done, solve in enumerate(solves):
                self._run.progress(stage, done, len(solves))
                yield self._rows(market, solve, names)

        found = map_over_ranks(self._run.comm, lambda solves: list(own_rows(solves)), self._solves)
        total = np.zeros((len(names) + 3, len(self._strikes)))
        interpolation_error = np.zeros(len(self._strikes))
        for solve, rows, control in zip(self._solves, found, self._controls, strict=True):
            rows[0] -= control
            interpolation_error[solve.members] += solve.error_weights * rows[0]
            rows[1] *= np.sign(solve.weights)
            total[:, solve.members] += solve.weights * rows
        self.solved += len(self._solves)
        return Prices(total[0], total[1] + np.abs(interpolation_error), total[2:])
