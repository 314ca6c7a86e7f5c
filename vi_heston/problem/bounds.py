"""This module gives what is known of a price without solving: the exercise value and the no-arbitrage bounds."""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem.breaks import payoff_breaks
from vi_heston.problem.problem import Problem


class ExerciseValue(NamedTuple):
    """This holds what exercise pays, and its derivative in the spot."""

    price: Array
    delta: Array


def may_exercise(problem: Problem, time: float) -> bool:
    """Return whether the holder may exercise now.

    A knock-in option has no rights until it has become `problem.knocked_in`.
    """
    option = problem.option
    return not option.knock_in and (option.has_matured(time) or option.may_exercise_early(time))


def payoff_slope(problem: Problem, time: float, spot: Array, variance: Array | float) -> Array:
    """Return the payoff's derivative in the spot: exact for a call, a put or a table, else by central differences."""
    option = problem.option
    if option.type is not None:
        return np.where(
            option.payoff_at(time, spot, variance) > 0, 1.0 if option.type == "call" else -1.0, 0.0
        )
    if table := option.payoff_table:
        return table.slope(np.broadcast_arrays(spot, variance)[0])
    above, below = (option.payoff_at(time, spot * (1 + step), variance) for step in (1e-6, -1e-6))
    return (above - below) / (2e-6 * spot)


def payoff_greeks(problem: Problem, time: float, spot: Array, variance: Array) -> Array:
    """Return the delta, gamma, theta and vega of a payoff function, by finite differences."""
    payoff = problem.option.payoff_at
    dt = 1e-7 * problem.option.maturity
    ds = 1e-4 * spot
    here, above, below = (payoff(time, spot + step, variance) for step in (0, ds, -ds))
    theta = (payoff(time + dt, spot, variance) - here) / dt
    vega = (payoff(time, spot, (np.sqrt(variance) + 1e-7) ** 2) - here) / 1e-7
    return np.array([(above - below) / (2 * ds), (above - 2 * here + below) / ds**2, theta, vega])


def exercise_value(problem: Problem, time: float, spot: Array, variance: Array | float) -> ExerciseValue:
    """Return the payoff and its slope. The payoff is minus infinity when the holder may not exercise."""
    payoff = problem.option.payoff_at(time, spot, variance)
    if not may_exercise(problem, time):
        payoff = np.full(payoff.shape, -np.inf)
    return ExerciseValue(payoff, payoff_slope(problem, time, spot, variance))


def price_size(problem: Problem, spot: Array) -> Array:
    """Return the order of magnitude of the price, which is never less than the strike."""
    option = problem.option
    if option.type is not None:
        return (
            np.maximum(spot, option.strike) if option.type == "call" else np.full(spot.shape, option.strike)
        )
    return np.maximum(
        np.abs(option.payoff_at(option.maturity, spot, problem.typical_variance)), option.strike
    )


def growth_with_variance(problem: Problem, variance: float) -> float:
    """Return the payoff's change from the typical variance to this one, over `price_size`, and at least 1."""
    option = problem.option
    if not callable(option.payoff):
        return 1.0
    spots = np.array([option.strike, *problem.at.spot])
    payoffs = option.payoff_at(
        option.maturity, np.outer(spots, [0.5, 1, 2]), np.array([[[problem.typical_variance]], [[variance]]])
    )
    return max(float(np.abs(np.diff(payoffs, axis=0)).max() / price_size(problem, spots).max()), 1.0)


def is_never_negative(problem: Problem) -> bool:
    """Return whether the payoff is known to be 0 or more. That is not known of a formula or a function."""
    table = problem.option.payoff_table
    return table is not None and table.is_never_negative


def is_knocked_out(problem: Problem, spot: Array) -> Array:
    barrier = problem.option.knock_out
    return barrier.is_hit(spot) if barrier else np.zeros(np.shape(spot), dtype=bool)


def is_knocked_in(problem: Problem, spot: Array) -> Array:
    barrier = problem.option.knock_in
    return barrier.is_hit(spot) if barrier else np.zeros(np.shape(spot), dtype=bool)


def dividend_at(problem: Problem, time: float) -> float:
    """Return the cash dividend that is paid at this time, or 0."""
    slack = problem.option.date_tolerance
    return sum(amount for date, amount in problem.model.cash_dividends if abs(date - time) <= slack)


def breaks_at_maturity(problem: Problem) -> Array:
    """Return the spots at which `value_at_maturity` is known to have a kink or a step."""
    option = problem.option
    amount = dividend_at(problem, problem.option.maturity)
    levels = [option.barrier.lower or 0, option.barrier.upper or 0] if option.barrier else []
    spots = np.array([0, *levels, *(() if option.has_code else payoff_breaks(problem))])
    return np.setdiff1d([spots, spots + amount], [0])


def value_at_maturity(problem: Problem, spot: Array, variance: Array | float) -> ExerciseValue:
    """Return the option's value and delta at the maturity, with its barrier and rebate.

    A cash dividend on the maturity is paid first, unless the holder has a right to exercise just before it.
    """
    option = problem.option
    end = option.maturity
    amount = dividend_at(problem, end)
    dropped = np.maximum(spot - amount, 1e-30 * option.strike)
    price, delta = exercise_value(problem.knocked_in, end, dropped, variance)
    rebate = option.barrier.rebate if option.barrier else 0.0
    is_live = is_knocked_in(problem, spot) | (not option.knock_in)
    out = is_knocked_out(problem, dropped) | ~(is_live | is_knocked_in(problem, dropped))
    price, delta = np.where(out, rebate, price), np.where(out | (spot <= amount), 0.0, delta)
    if amount and option.may_exercise_early(end):
        before = exercise_value(problem.knocked_in, end, spot, variance)
        is_better = is_live & (before.price > price)
        price, delta = np.where(is_better, before.price, price), np.where(is_better, before.delta, delta)
    out = is_knocked_out(problem, spot)
    return ExerciseValue(np.where(out, rebate, price), np.where(out, 0.0, delta))


def price_bounds(problem: Problem, time: float, spot: Array, variance: Array | float) -> tuple[Array, Array]:
    """Return the lowest and the highest price that allow no arbitrage, for a spot that has reached no barrier."""
    model, option = problem.model, problem.option
    lowest = exercise_value(problem, time, spot, variance).price
    if is_never_negative(problem):
        lowest = np.maximum(lowest, 0)
    # A surface answers all along a second factor, which may move the discount curve.
    factor = problem.second_factor
    has_one_curve = not (factor and factor.discounts and problem.engine.name == "fem")
    if problem.dividends_due or not (option.is_vanilla and has_one_curve):
        return lowest, np.full(lowest.shape, np.inf)
    cash = option.strike * np.exp(-model.rate_curve.between(time, option.maturity))
    share = spot * np.exp(-model.yield_curve.between(time, option.maturity))
    received, paid = (share, cash) if option.type == "call" else (cash, share)
    highest = np.broadcast_to(received if option.exercise == "european" else np.inf, lowest.shape)
    return np.maximum(lowest, received - paid), highest


def is_right_spent(problem: Problem, time: float) -> bool:
    """Return whether a Bermudan date falls on a dividend at this time.

    The holder's right comes before that dividend, and is gone after it.
    """
    return bool(dividend_at(problem, time)) and problem.option.is_exercise_date(time)
