"""The spots, in log-moneyness, and the times at which the contract is not smooth. The grids follow them."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.breaks import lasting_breaks, payoff_breaks


def payoff_kinks(problem: Problem) -> Array:
    """Return the payoff's steps and kinks in log-moneyness, strongest first.

    Those that an American price keeps come before all others.
    """
    spots = payoff_breaks(problem)
    return np.log(
        spots[np.argsort(~np.isin(spots, lasting_breaks(problem)), kind="stable")] / problem.option.strike
    )


def exercise_returns(problem: Problem) -> list[float]:
    """Return the times before dividends at which the exercise region of an American put ends, all at once.

    Deep in the money the holder waits for a dividend while it is worth more than the interest on the strike.
    Backwards from such a time the boundary leaps up from zero, as it leaps from the strike at the maturity.
    """
    option = problem.option
    rates = problem.model.rate_curve
    found = []
    if option.type != "put" or option.exercise != "american" or option.knock_out:
        return []
    dates = [max(min(problem.at.time), option.exercise_start or 0), *(t for t, _ in problem.dividends_due)]
    held = 0.0
    for early, (late, amount) in reversed(list(zip(dates, problem.dividends_due, strict=False))):
        times = np.linspace(late, early, 65)
        values = (max(held, option.strike) + amount) * np.exp(-rates.between(times, late))
        held = values[-1]
        below = np.argmax(values < option.strike)
        if below and early < late:
            found.append(
                float(np.interp(option.strike, values[[below, below - 1]], times[[below, below - 1]]))
            )
    return found


def break_even(problem: Problem) -> list[float]:
    """Return the log-moneyness where r K = q S, if the exercise region ends there near maturity.

    That point is a second strike, in effect. A table has one for each straight piece a + b S, where r a + q b S = 0.
    """
    model = problem.model
    option = problem.option
    table = problem.option.payoff_table
    rate, dividend = model.rate_curve.forward(option.maturity), model.yield_curve.forward(option.maturity)
    if option.exercise == "european" or table is None or rate == 0 or dividend == 0:
        return []
    ends = [0.0, *table.spots[1:-1], np.inf]
    points = []
    for piece, slope in enumerate(table.slopes):
        level = table.values[piece] - slope * table.spots[piece]
        if np.sign(rate) * np.sign(dividend) * level * slope < 0:
            x = np.log(abs(rate)) - np.log(abs(dividend)) + np.log(abs(level / slope) / option.strike)
            x = float(np.clip(x, -12, 12))
            if ends[piece] < option.strike * np.exp(x) < ends[piece + 1]:
                points.append(x)
    return points
