"""Compute a lower and an upper bound on the price along each simulated path.

Over a step, the martingale M gains the guide's discounted value at the branch taken, less its mean over all
branches. That gain has mean 0 whatever the guide is. So for the discounted payoff psi and any stopping time
tau,

    E[psi_tau - M_tau] <= price <= E[max_t (psi_t - M_t)].

The upper bound is the dual one of Rogers, and of Haugh and Kogan.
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
    """Return a schedule of about `steps` x `refinement` steps that meets every date of the contract and model."""
    option = problem.option
    end = problem.option.maturity
    slack = problem.option.date_tolerance
    listed = [
        *option.exercise_times,
        *(time for time, _ in problem.dividends_due),
        option.exercise_start or 0,
    ]
    dates = event_dates(problem, start, [*listed, *payoff_jump_times(problem)])
    counts = np.diff(divide(dates, steps)[1]) * refinement
    places = np.append(0, np.cumsum(counts))
    parts = zip(dates, dates[1:], counts, strict=False)
    graded = [late - (late - early) * (np.arange(n, 0, -1) / n) ** _GRADING_POWER for early, late, n in parts]
    times = np.append(np.concatenate(graded), end)
    times[places] = dates
    dividends = np.zeros(len(times))
    dividends[places] = [dividend_at(problem, date) for date in dates]
    rights = (option.exercise == "american") & (times >= (option.exercise_start or 0) - slack)
    rights[places] = [may_exercise(problem.knocked_in, date) for date in dates]
    return Schedule(times, np.arange(len(times)), dividends, rights)


class _Position(NamedTuple):
    """A position is the state of the paths on a date. The spot is after its dividend, and nothing is discounted."""

    spot: Array
    variance: Array
    is_waiting: Array
    """This is true where the option has yet to be knocked in."""
    value: Array
    """This is the larger of the guide's value and the offer."""
    offer: Array
    """This is the most that the holder can take now, or minus infinity if there is nothing to take."""
    has_ended: Array
    """This is true where the option ends, so that the offer has to be taken."""


@dataclass(frozen=True)
class Simulation:
    """A simulation runs paths of the Markov chain over one schedule.

    `live` guides the option once it is alive. `waiting` guides a knock-in that has yet to reach its barrier.
    """

    problem: Problem
    live: Guide
    waiting: Guide | None
    schedule: Schedule

    def _position(self, n: int, spot: Array, variance: Array, is_waiting: Array) -> _Position:
        """Apply date n's barrier, dividend and exercise right at points [branch, path], and evaluate the guide."""
        problem = self.problem
        option = self.problem.option
        time = float(self.schedule.times[n])
        is_waiting = is_waiting & ~is_knocked_in(problem, spot)
        if n == len(self.schedule.times) - 1:
            offer = value_at_maturity(problem.knocked_in, spot, variance).price
            if self.waiting:
                offer = np.where(is_waiting, value_at_maturity(problem, spot, variance).price, offer)
            dropped = spot
            has_ended = np.ones(spot.shape, dtype=bool)
            held = offer
        else:
            dropped, offer, has_ended = settle(problem, self.schedule, n, spot, variance)
            held = self.live(time, dropped, variance)
            if self.waiting:
                offer = np.where(is_waiting, -np.inf, offer)
                is_waiting = is_waiting & ~is_knocked_in(problem, dropped)
                held = np.where(is_waiting, self.waiting(time, dropped, variance), held)
        if barrier := option.knock_out:
            is_out = is_knocked_out(problem, spot)
            offer = np.where(is_out, barrier.rebate, offer)
            has_ended = has_ended | is_out
            if n and option.is_american_at(self.schedule.times[n - 1]):
                # The holder exercises just before the spot drifts into a barrier, but cannot foresee a jump.
                on = slice(chain.DIFFUSIVE, chain.DIFFUSIVE + 2)
                offer[on] = np.maximum(offer[on], option.payoff_at(time, spot[on], variance[on]))
            held = np.where(has_ended, offer, held)
        return _Position(dropped, variance, is_waiting, np.maximum(held, offer), offer, has_ended)

    def _least_excess(self, now: _Position, then: _Position) -> Array:
        """Estimate from below how far the guide stays above the payoff within a step.

        The estimate is the least excess at the step's start and at its diffusive branches, lowered by the
        range of those excesses, and is at least 0.
        """
        near = slice(chain.DIFFUSIVE)
        excess = then.value[near] - then.offer[near]
        first = now.value - now.offer
        least, most = np.minimum(excess.min(axis=0), first), np.maximum(excess.max(axis=0), first)
        return np.where(most < np.inf, np.maximum(2 * least - most, 0), np.inf)

    @np.errstate(all="ignore")
    def bounds(self, spot: Array, variance: float, rng: np.random.Generator) -> Array:
        """Simulate a path from each spot. Return rows of the lower bound, the upper bound and the guide's value.

        The lower bound exercises on the first date on which the payoff beats the guide's mean over the next
        step's branches.
        """
        problem = self.problem
        times = self.schedule.times
        size = len(spot)
        discounts = np.exp(-problem.model.rate_curve.between(times[0], times)).tolist()
        start = self._position(0, spot[None], np.full((1, size), variance), np.array(bool(self.waiting)))
        now = _Position(*(part[0] for part in start))
        martingale = np.zeros(size)
        is_open = ~now.has_ended
        lower = now.offer.copy()
        upper = now.offer.copy()
        is_held = is_open.copy()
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
                    # Between the dates the payoff lies below the guide. The guide less M moves steadily from
                    # one end of the step to the other, so the higher end bounds it.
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
