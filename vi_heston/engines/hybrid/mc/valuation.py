"""Price the spots of one time and one variance: fit the exercise rules, then value fresh paths block by block."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.alfonsi import Alfonsi
from vi_heston.engines.hybrid.mc.book import Book, Simulation, settle
from vi_heston.engines.hybrid.mc.estimate import Estimate, Moments, estimate, rare_amount
from vi_heston.engines.hybrid.mc.euler import EulerMarket
from vi_heston.engines.hybrid.mc.hedge import Hedge
from vi_heston.engines.hybrid.mc.on_trees import Hybrid
from vi_heston.engines.hybrid.mc.paths import Market, Paths, stream
from vi_heston.engines.hybrid.mc.plan import Plan
from vi_heston.engines.hybrid.mc.regression import Rule, exercise, fit_rules
from vi_heston.engines.hybrid.mc.schedule import Schedule
from vi_heston.engines.hybrid.mc.workers import in_order
from vi_heston.engines.run import Run
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import (
    exercise_value,
    is_knocked_in,
    is_knocked_out,
    is_right_spent,
    price_bounds,
    price_size,
)

BLOCK = 8192
"""Each block of this many paths has its own random stream."""
_SPOTS_AT_ONCE = 16
# These label the streams, so that a rule is valued on paths independent of those that fitted it.
_VALUING, _FITTING = range(2)


@dataclass(frozen=True)
class Valuation:
    problem: Problem
    plan: Plan
    run: Run
    threads: int

    def _market(self, variance: float, schedule: Schedule) -> Paths:
        if self.plan.scheme == "euler":
            return EulerMarket(self.problem.model, variance, schedule.times, schedule.stops)
        model = self.problem.heston
        scheme = (Hybrid if self.plan.scheme == "hybrid" else Alfonsi)(model, variance, schedule.times)
        return Market(model, variance, scheme, schedule.times, schedule.stops)

    def _rules(self, simulation: Simulation, spots: Array) -> list[list[Rule]]:
        """Fit the exercise rules, indexed [date][spot].

        Each spot has its own, so a price does not depend on the other points.
        """
        size = self.plan.fit_paths(simulation.schedule)
        simulation = replace(simulation, problem=simulation.problem.knocked_in)

        @np.errstate(all="ignore")
        def fit(k: int) -> list[Rule]:
            return fit_rules(simulation, spots[k], stream(self.plan.seed, _FITTING, 0), size)

        rules = []
        for fitted in in_order(fit, len(spots) if size else 0, self.run.comm, self.threads):
            rules.append(fitted)
            self.run.progress("fitting the exercise rule", len(rules), len(spots))
        return [list(on_date) for on_date in zip(*rules, strict=True)]

    def _moments(self, simulation: Simulation, spots: Array, is_waiting: Array) -> Moments:
        """Simulate all the blocks, and merge their moments in order so that threads and ranks change no digit."""
        rules = self._rules(simulation, spots)
        paths = self.plan.paths
        blocks = -(-paths // BLOCK)

        @np.errstate(all="ignore")
        def value(block: int) -> Moments:
            book = Book(simulation, spots, min(BLOCK, paths - block * BLOCK), is_waiting)
            for on_date, choice in zip(
                rules, book.choices(stream(self.plan.seed, _VALUING, block)), strict=True
            ):
                exercise(on_date, choice, book)
            return Moments.of(book.cash, book.gains)

        def merge(total: Moments, block: Moments) -> Moments:
            self.run.progress("simulating paths", total.paths, paths)
            return total.merge(block)

        total = reduce(merge, in_order(value, blocks, self.run.comm, self.threads))
        self.run.progress("simulating paths", paths, paths)
        return total

    @np.errstate(all="ignore")
    def prices(self, variance: float, schedule: Schedule) -> tuple[Estimate, Array]:
        """Return the estimate at each spot, and whether it needed paths. After an overflow the price is NaN."""
        problem = self.problem
        time = schedule.times[0]
        spots = np.array(problem.at.spot)
        barrier = problem.option.barrier
        with collective_errors(self.run.comm):
            market = self._market(variance, schedule)
            simulation = Simulation(problem, schedule, market, Hedge(problem, variance, schedule))
            dropped, offer, ended = settle(problem, schedule, 0, spots, variance)
            is_waiting = np.zeros(len(spots), dtype=bool)
            if problem.option.knock_in:
                was_in, is_in = is_knocked_in(problem, spots), is_knocked_in(problem, dropped)
                # What a dividend knocks in can be exercised only after it.
                after = exercise_value(problem.knocked_in, time, dropped, variance).price
                is_waiting = ~(was_in | is_in)
                may_follow = is_in & problem.option.is_american_at(time)
                offer = np.where(was_in, offer, np.where(may_follow, after, -np.inf))
            rare = rare_amount(problem, variance, time)
            lowest, highest = price_bounds(problem, time, dropped, variance)
            if is_right_spent(problem, time):
                lowest = np.full(len(spots), -np.inf)
        out = is_knocked_out(problem, spots)
        price = np.where(out, barrier.rebate if barrier else 0.0, offer)
        error = np.zeros(len(spots))
        living = np.flatnonzero(~out & ~ended)
        erratic = np.zeros(len(spots), dtype=bool)
        at_once = 1 if problem.model.depends_on_spot else _SPOTS_AT_ONCE
        for first in range(0, len(living), at_once):
            some = living[first : first + at_once]
            moments = self._moments(simulation, dropped[some], is_waiting[some])
            scale = np.maximum(price_size(problem, spots[some]), np.abs(moments.means[:, 0]))
            held, error[some], erratic[some] = estimate(moments, simulation.hedge.is_whole, rare, scale)
            price[some] = np.maximum(np.clip(held, lowest[some], highest[some]), offer[some])
        return Estimate(np.where(np.isfinite(error), price, np.nan), error, erratic), ~out & ~ended
