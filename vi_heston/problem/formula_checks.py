"""This module refuses formulas that would be priced wrongly: with a decimal comma, a pole, or too many steps.

These checks run before a solve, and not when a problem is built, so that a stored problem always opens.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError
from vi_heston.problem.breaks import payoff_breaks, sampled_spots
from vi_heston.problem.formula import Formula
from vi_heston.problem.formula_tree import VARIABLES, Node, fault_in
from vi_heston.problem.general_model import GeneralModel
from vi_heston.problem.payoff import MAX_KNOTS
from vi_heston.problem.poles import poles_among
from vi_heston.problem.problem import Problem

_SAMPLES = 2001
# Steps are counted within this many standard deviations of the requested spots.
_DEVIATIONS = 3
# Beyond this volatility of the spot, as a fraction, no grid can be sized.
_HIGHEST_VOLATILITY = 1e4
# The arguments of a leverage's min or max are compared at spots within this factor of the strike.
_USUAL_MONEYNESS = 3
_WHOLE_PART, _FRACTION = re.compile(r"(?<![\w.])(?<!\d[eE][+-])\d+$"), re.compile(r"\d+(?![\d.])")
_COMMA_ADVICE = "Write a number with a decimal point, and put a space after each comma between arguments."


class _TightComma(NamedTuple):
    """This is a comma between two arguments that could also be inside one number, as in max(0,5, x)."""

    call: Node
    neighbours: tuple[Node, Node]
    start: int
    whole: str
    fraction: str

    @property
    def number(self) -> str:
        return f"{self.whole},{self.fraction}"


def starting_volatility(problem: Problem) -> float:
    """Return the spot's volatility at the first requested time, spot and variance."""
    at = problem.at
    return float(
        np.sqrt(problem.model.coefficients(at.time[0], np.array(at.spot[0]), np.array(at.variance[0]))[1])
    )


def _formulas(problem: Problem) -> list[Formula]:
    model = problem.model
    of_the_model = list(model.formulas) if isinstance(model, GeneralModel) else []
    return [formula for formula in (*of_the_model, problem.option.payoff) if isinstance(formula, Formula)]


def _tight_commas(formula: Formula) -> Iterator[_TightComma]:
    for call in formula.long_extrema():
        for left, right in pairwise(call.arguments):
            comma = formula.index(",", left.end, right.start)
            whole = _WHOLE_PART.search(formula, 0, comma)
            fraction = _FRACTION.match(formula, comma + 1)
            if whole and fraction:
                yield _TightComma(call, (left, right), whole.start(), whole[0], fraction[0])


def _has_an_idle_neighbour(problem: Problem, comma: _TightComma) -> bool:
    """Return whether an argument beside the comma decides a leverage's min or max at no usual spot or time."""
    spots = problem.option.strike * np.geomspace(1 / _USUAL_MONEYNESS, _USUAL_MONEYNESS, _SAMPLES)
    idle = set(comma.neighbours)
    for time in np.linspace(min(problem.at.time), problem.option.maturity, 9):
        point = problem.model.numbers_at(time) | {"time": time, "spot": spots}
        with np.errstate(all="ignore"):
            idle = {own for own in idle if not np.any(own.value(point) == comma.call.value(point))}
    return bool(idle)


def _require_plain_commas(problem: Problem, formula: Formula) -> None:
    """Refuse a comma that makes more sense inside a number than between two arguments.

    That is so before digits such as 05 or 000, beside one of two constants, of which one would do, and in a
    leverage beside an argument that never matters.
    """
    is_a_leverage = formula is getattr(problem.model, "leverage", None)
    for comma in _tight_commas(formula):
        constants = [argument for argument in comma.call.arguments if not any(argument.names())]
        if (
            re.match(r"0\d", comma.fraction)
            or (constants[1:] and any(own in constants for own in comma.neighbours))
            or (is_a_leverage and len(comma.fraction) < 3 and _has_an_idle_neighbour(problem, comma))
        ):
            what = f"is ambiguous: {comma.number} may be one number"
            raise fault_in(
                formula.key, formula, comma.start, comma.start + len(comma.number), what, _COMMA_ADVICE
            )


def comma_warnings(problem: Problem) -> list[str]:
    """Show how each formula is read that has a comma which could be a decimal mark."""
    warnings = []
    for formula in _formulas(problem):
        if comma := next(_tight_commas(formula), None):
            call = formula[comma.call.start : comma.call.end]
            warnings.append(
                f"{formula.key} has {comma.number}, which is not read as one number: the call is taken as "
                f"{re.sub(r', *', ', ', call)}, with {len(comma.call.arguments)} arguments. {_COMMA_ADVICE}"
            )
    return warnings


def _harmless_signs(problem: Problem) -> tuple[int, ...]:
    """Return the signs of the infinities that a payoff may approach as slowly as a logarithm, and keep a price.

    A logarithm is integrable. But a holder who may exercise at any time would wait for plus infinity.
    """
    return (-1,) if problem.option.exercise == "american" else (-1, 1)


def _require_a_usable_leverage(problem: Problem) -> None:
    model, spots = problem.model, np.array([*problem.at.spot, problem.option.strike])
    if isinstance(model, GeneralModel) and model.leverage is not None:
        leverages = np.abs(model.leverage_at(min(problem.at.time), spots) + 0 * spots)
        if (volatility := leverages.max() * np.sqrt(problem.typical_variance)) > _HIGHEST_VOLATILITY:
            raise InputError(
                f"model.leverage is {leverages.max():.3g} at the spot {spots[leverages.argmax()]:g}, which makes the "
                f"spot's volatility {volatility:.3g}, far too large to price. In a formula, spot is the price itself; "
                f"for its moneyness write spot / {problem.option.strike:g}."
            )


def _samples(problem: Problem) -> dict[str, Array]:
    """Return the values that each variable is likely to take, without the spots beyond a knock-out."""
    option, spots = problem.option, sampled_spots(problem)
    return {
        "time": np.linspace(min(problem.at.time), option.maturity, _SAMPLES),
        "spot": spots[~option.knock_out.is_hit(spots)] if option.knock_out else spots,
        "variance": max(problem.typical_variance, 1e-4) * np.geomspace(1e-4, 100, _SAMPLES),
    }


def _require_no_poles(problem: Problem, formula: Formula) -> None:
    """Search along each variable in turn, with the others at the first requested point, now and at the maturity."""
    option, at, samples = problem.option, problem.at, _samples(problem)
    is_payoff = formula is option.payoff
    is_paid_early = option.exercise == "american"
    if is_payoff:
        samples["time"] = np.unique(np.maximum(samples["time"], option.exercise_start or 0))
    times = [option.maturity] if is_payoff and not is_paid_early else [samples["time"][0], option.maturity]
    for time in times:
        numbers = formula.numbers_at(time) if is_payoff else problem.model.numbers_at(time)
        point = numbers | {"time": time, "spot": at.spot[0], "variance": problem.typical_variance}
        for variable in VARIABLES if len(times) > 1 else ("spot", "variance"):
            formula.require_no_pole(
                variable, samples[variable], point, _harmless_signs(problem) if is_payoff else ()
            )


def _require_few_steps(problem: Problem, payoff: Formula) -> None:
    option, at = problem.option, problem.at
    reach = np.exp(min(_DEVIATIONS * problem.scales.spread(max(at.variance), option.maturity), _DEVIATIONS))
    low, high = min(at.spot) / reach, max(at.spot) * reach
    if (
        len(payoff.switches(option.maturity, np.geomspace(low, high, 4 * MAX_KNOTS), at.variance[0]))
        > MAX_KNOTS
    ):
        raise InputError(
            f"option.payoff has more than {MAX_KNOTS:,} steps and kinks between the likely spots {low:.4g} and "
            f"{high:.4g}, which is the limit. Write the smooth payoff that they follow."
        )


def _require_a_bounded_function(problem: Problem) -> None:
    option, variance = problem.option, problem.at.variance[0]
    spikes = payoff_breaks(problem)
    spikes = spikes[~option.knock_out.is_hit(spikes)] if option.knock_out else spikes
    if len(spikes):
        # The search leaves each spike this far to its higher side.
        centres = np.concatenate([spikes / (1 - 1e-10), spikes / (1 + 1e-10)])
        signs = _harmless_signs(problem)
        for pole in poles_among(
            lambda spots: option.payoff_at(option.maturity, spots, variance), centres, signs
        ):
            raise InputError(f"option.payoff grows without bound at the spot {pole:.6g}, so it has no price.")


def check_formulas(problem: Problem) -> None:
    payoff = problem.option.payoff
    formulas = _formulas(problem)
    for formula in formulas:
        _require_plain_commas(problem, formula)
    _require_a_usable_leverage(problem)
    for formula in formulas:
        if formula.may_have_poles:
            _require_no_poles(problem, formula)
    if isinstance(payoff, Formula) and payoff.may_step_in("spot"):
        _require_few_steps(problem, payoff)
    if problem.option.has_code:
        _require_a_bounded_function(problem)
