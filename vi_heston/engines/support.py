"""This module says which engine handles which problem. An engine refuses whatever is not on its list."""

from collections.abc import Collection, Iterator

import numpy as np

from vi_heston.errors import InputError
from vi_heston.problem import Problem
from vi_heston.problem.pieces import values_of
from vi_heston.problem.table import Table

_AMERICAN = "American exercise"
_BERMUDAN = "Bermudan exercise"
_FUNCTION = "a payoff formula or function"
_OWN_MODEL = "a model other than Heston's"
_PIECES = "parameters that are constant in pieces"
# The variance's tree changes its spacing with sigma, and a few steps have to bridge the change.
_MOST_SIGMA_RATIO = 10
_UNEVEN_PIECES = f"pieces of sigma that differ more than {_MOST_SIGMA_RATIO}-fold"
_LOCAL = "a volatility that may depend on the spot"
_CORRELATED_RATE = "a short rate correlated with the spot"
_RATE_WITH_VARIANCE = "a short rate correlated with the variance"


def _keys(table: str, names: str) -> set[str]:
    return {table, *(f"{table}.{name}" for name in names.split())}


_HESTON = _keys("model", "rate dividend")
_ANY_MODEL = {_OWN_MODEL, _PIECES, _UNEVEN_PIECES, _LOCAL}
_JUMPS = _keys("model.jumps", "law intensity mean std p_up decay_up decay_down")
_SHORT_RATE = _keys("model.short_rate", "kappa sigma rho rho_variance") | {"at.short_rate"}
_EUROPEAN = (
    _HESTON
    | _JUMPS
    | _keys("option", "type exercise strike maturity")
    | _keys("at", "spot variance time date day_count")
)
_EARLY_EXERCISE = {_AMERICAN, _BERMUDAN, "option.exercise_times", "option.exercise_start"}
_ALONG_THE_PATH = {"model.cash_dividends", *_keys("option.barrier", "lower upper rebate knock")}
_ANY_CONTRACT = _EUROPEAN | _EARLY_EXERCISE | _ALONG_THE_PATH | {"option.payoff", _FUNCTION}

HANDLED = {
    "fem": _ANY_CONTRACT | _ANY_MODEL | _SHORT_RATE | {_CORRELATED_RATE, _RATE_WITH_VARIANCE, "at.factors"},
    "tree": _ANY_CONTRACT | _SHORT_RATE | {_CORRELATED_RATE, _PIECES},
    "mc": _ANY_CONTRACT | _ANY_MODEL | _SHORT_RATE | {_CORRELATED_RATE, _RATE_WITH_VARIANCE},
    "fourier": _EUROPEAN | _SHORT_RATE | {"option.payoff", _PIECES, _UNEVEN_PIECES},
}
_SCALE_FREE = (
    _EUROPEAN
    | _EARLY_EXERCISE
    | _SHORT_RATE
    | {_CORRELATED_RATE, _RATE_WITH_VARIANCE, *_ANY_MODEL} - {_LOCAL}
)


def _keys_in_use(key: str, table: Table, leave_out: Collection[str] = ()) -> Iterator[str]:
    """Yield the table's key, and the keys of its fields that are not at their defaults."""
    yield key
    for name, field in type(table).model_fields.items():
        if name in leave_out:
            continue
        if isinstance(value := getattr(table, name), Table):
            yield from _keys_in_use(f"{key}.{name}", value)
        elif field.is_required() or isinstance(value, np.ndarray) or value != field.default:
            yield f"{key}.{name}"


def _features(problem: Problem) -> list[str]:
    """Return every feature that may bear on the prices, by its key or in words."""
    model, option = problem.model, problem.option
    in_effect = {"cash_dividends": tuple(problem.dividends_due), "short_rate": model.stochastic_rate}
    tables = {"model": model.model_copy(update=in_effect), "option": option, "at": problem.at}
    sigmas = values_of(problem.affine.sigma) if model.is_affine else [0]
    named = {
        _UNEVEN_PIECES: max(sigmas) > _MOST_SIGMA_RATIO * min(sigmas),
        _OWN_MODEL: not model.is_affine,
        _PIECES: model.is_affine and not model.is_heston,
        _LOCAL: model.depends_on_spot,
        _AMERICAN: option.exercise == "american",
        _BERMUDAN: option.exercise == "bermudan",
        _FUNCTION: callable(option.payoff),
        _CORRELATED_RATE: model.stochastic_rate and model.stochastic_rate.rho,
        _RATE_WITH_VARIANCE: model.stochastic_rate and model.stochastic_rate.rho_variance,
    }
    # A model's own parameters act through its generator.
    own = model.own_parameters()
    keys = [
        key
        for name, table in tables.items()
        for key in _keys_in_use(name, table, own if name == "model" else ())
    ]
    return [*(name for name, is_used in named.items() if is_used), *keys]


def unsupported(problem: Problem, engine: str) -> list[str]:
    """Return the features of the problem that the engine cannot handle. A table stands for its own keys."""
    lacking = [feature for feature in _features(problem) if feature not in HANDLED[engine]]
    if min(problem.at.time) == problem.option.maturity and problem.is_heston:
        # Only the payoff is asked for, which every engine knows.
        lacking = [feature for feature in lacking if feature not in HANDLED["tree"] | {_RATE_WITH_VARIANCE}]
    if _OWN_MODEL in lacking:
        lacking = [feature for feature in lacking if feature != _LOCAL]
    if _AMERICAN in lacking or _BERMUDAN in lacking:
        lacking = [feature for feature in lacking if not feature.startswith("option.exercise_")]
    return [feature for feature in lacking if feature.rpartition(".")[0] not in lacking]


def scales_with_the_strike(problem: Problem) -> bool:
    """Return whether price(c spot, c strike) = c price(spot, strike), with all else fixed."""
    return _SCALE_FREE.issuperset(_features(problem)) and not problem.model.cash_dividends


def applicable_engines(problem: Problem) -> list[str]:
    return [engine for engine in HANDLED if not unsupported(problem, engine)]


def require_support(problem: Problem) -> None:
    """Refuse a problem that its engine cannot handle, and name the engines that can."""
    name = problem.engine.name
    if missing := unsupported(problem, name):
        others = " or ".join(f'"{engine}"' for engine in applicable_engines(problem))
        advice = f"Use engine {others}." if others else "No engine handles this combination."
        raise InputError(f'engine.name = "{name}" cannot handle {" or ".join(missing)}. {advice}')
