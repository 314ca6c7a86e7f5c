"""Both bounds along each path: Rogers's and Haugh and Kogan's from above, and a stopping rule's from below.

The martingale M gains the guide's value at the branch taken, less its mean over all branches. That has mean 0
whatever the guide is. So E[payoff - M] at any stopping time is at most the price, and E[max(payoff - M)] at least.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vi_heston.analysis.studies.bracket import chain
from vi_heston.analysis.studies.bracket.guide import Guide
from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.book import settle
from vi_heston.engines.hybrid.mc.schedule import Schedule, event_dates
from vi_heston.engines.hybrid.mc.steps import divide
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    dividend_at,
    is_knocked_in,
    is_knocked_out,
    may_exercise,
    value_at_maturity,
)
from vi_heston.problem.breaks import payoff_jump_times

# The steps shorten towards a date, at which the price has a kink.
_GRADING_POWER = 1.5


def simulated_dates(problem: Problem, start: float, steps: int, refinement: int) -> Schedule:
    """About `steps` x `refinement` steps, which meet every date of the contract and of the model."""
    option, end, slack = problem.option, problem.option.maturity, problem.option.date_tolerance
    listed = [
        *option.exercise_times,
        *(time for time, _ in problem.dividends_due),
        option.exercise_start or 0,
    ]
    dates = event_dates(problem, start, [*listed, *payoff_jump_times(problem)])
    counts = np.diff(divide(dates, steps)[1]) * refinement
    places, parts = np.append(0, np.cumsum(counts)), zip(dates, dates[1:], counts, strict=False)
    graded = [late - (late - early) * (np.arange(n, 0, -1) / n) ** _GRADING_POWER for early, late, n in parts]
    times = np.append(np.concatenate(graded), end)
    times[places], dividends = dates, np.zeros(len(times))
    dividends[places] = [dividend_at(problem, date) for date in dates]
    rights = (option.exercise == "american") & (times >= (option.exercise_start or 0) - slack)
    rights[places] = [may_exercise(problem.knocked_in, date) for date in dates]
    return Schedule(times, np.arange(len(times)), dividends, rights)


class _Position(NamedTuple):
    """On a date. The spot is after its dividend, and the amounts are not discounted."""

    spot: Array
    variance: Array
    is_waiting: Array
    """To be knocked in."""
    value: Array
    """The guide's, and at least the offer."""
    offer: Array
    has_ended: Array
    """The offer has to be taken."""


@dataclass(frozen=True)
class Simulation:
    problem: Problem
    live: Guide
    waiting: Guide | None
    schedule: Schedule

    def _position(self, n: int, spot: Array, variance: Array, is_waiting: Array) -> _Position:
        problem, option, time = self.problem, self.problem.option, float(self.schedule.times[n])
        is_waiting = is_waiting & ~is_knocked_in(problem, spot)
        if n == len(self.schedule.times) - 1:
            offer = value_at_maturity(problem.knocked_in, spot, variance).price
            if self.waiting:
                offer = np.where(is_waiting, value_at_maturity(problem, spot, variance).price, offer)
            dropped, has_ended, held = spot, np.ones(spot.shape, dtype=bool), offer
        else:
            dropped, offer, has_ended = settle(problem, self.schedule, n, spot, variance)
            held = self.live(time, dropped, variance)
            if self.waiting:
                offer, is_waiting = (
                    np.where(is_waiting, -np.inf, offer),
                    is_waiting & ~is_knocked_in(problem, dropped),
                )
                held = np.where(is_waiting, self.waiting(time, dropped, variance), held)
        if barrier := option.knock_out:
            is_out = is_knocked_out(problem, spot)
            offer, has_ended = np.where(is_out, barrier.rebate, offer), has_ended | is_out
            if n and option.is_american_at(self.schedule.times[n - 1]):
                # The holder exercises just before the spot drifts into a barrier, but cannot foresee a jump.
                on = slice(chain.DIFFUSIVE, chain.DIFFUSIVE + 2)
                offer[on] = np.maximum(offer[on], option.payoff_at(time, spot[on], variance[on]))
            held = np.where(has_ended, offer, held)
        return _Position(dropped, variance, is_waiting, np.maximum(held, offer), offer, has_ended)

    def _least_excess(self, now: _Position, then: _Position) -> Array:
        """The least that the guide exceeds the payoff by within a step: at its ends, less as much as those differ."""
        near = slice(chain.DIFFUSIVE)
        excess, first = then.value[near] - then.offer[near], now.value - now.offer
        least, most = np.minimum(excess.min(axis=0), first), np.maximum(excess.max(axis=0), first)
        return np.where(most < np.inf, np.maximum(2 * least - most, 0), np.inf)

    @np.errstate(all="ignore")
    def bounds(self, spot: Array, variance: float, rng: np.random.Generator) -> Array:
        """For a path from each spot: the lower bound, the upper one, and the guide's own value."""
        problem, times, size = self.problem, self.schedule.times, len(spot)
        discounts = np.exp(-problem.model.rate_curve.between(times[0], times)).tolist()
        start = self._position(0, spot[None], np.full((1, size), variance), np.array(bool(self.waiting)))
        now = _Position(*(part[0] for part in start))
        martingale, is_open = np.zeros(size), ~now.has_ended
        lower, upper, is_held = now.offer.copy(), now.offer.copy(), is_open.copy()
        for n in range(len(times) - 1):
            if not is_open.any():
                break
            to = chain.branches(problem, n, times, now.spot, now.variance, now.is_waiting)
            then = self._position(n + 1, to.spots, to.variances, now.is_waiting)
            expected = discounts[n + 1] * np.einsum("kp,kp->p", to.chances, then.value)
            if self.schedule.may_exercise[n]:
                best = discounts[n] * now.offer
                np.copyto(lower, best - martingale, where=(stops := is_held & (best > expected)))
                is_held &= ~stops
                if problem.option.is_american_at(times[n]):
                    # Between the dates the payoff is below the guide, which less M goes from one mean to the next.
                    highest = np.maximum(discounts[n] * now.value, expected)
                    best = np.maximum(best, highest - discounts[n] * self._least_excess(now, then))
                np.maximum(upper, best - martingale, out=upper, where=is_open)
            taken = chain.choose(to.chances, rng.random(size))
            now = _Position(*(part.take(taken) for part in then))
            martingale += discounts[n + 1] * now.value - expected
            if (ends := is_open & now.has_ended).any():
                final = discounts[n + 1] * now.offer - martingale
                np.copyto(lower, final, where=is_held & ends)
                np.maximum(upper, final, out=upper, where=ends)
                is_open, is_held = is_open & ~ends, is_held & ~ends
        return np.array([lower, upper, start.value[0]])
