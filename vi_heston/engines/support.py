"""Which engine handles which problem."""

from vi_heston.errors import InputError
from vi_heston.problem import Problem

_LATER_RATE = "at.time above 0 with model.short_rate"
_LACKS = {
    "fem": {"model.short_rate", _LATER_RATE},
    "tree": {_LATER_RATE},
    "mc": {_LATER_RATE},
    "fourier": {
        *("American exercise", "Bermudan exercise", "model.cash_dividends", "option.barrier"),
        *("a payoff function", "a short rate correlated with the spot", _LATER_RATE),
    },
}


def _features(problem: Problem) -> list[str]:
    model, option = problem.model, problem.option
    if min(problem.at.time) == option.maturity:
        return []  # Only the payoff is asked for.
    present = {
        "American exercise": option.exercise == "american",
        "Bermudan exercise": option.exercise == "bermudan",
        "option.barrier": option.barrier,
        "a payoff function": callable(option.payoff),
        "model.cash_dividends": problem._dividends,
        "model.short_rate": model._short_rate,
        "a short rate correlated with the spot": model._short_rate and model._short_rate.rho,
        # The price then depends on the rate at that time, which a point does not give.
        _LATER_RATE: model._short_rate and max(problem.at.time) > 0,
    }
    return [name for name, used in present.items() if used]


def unsupported(problem: Problem, engine: str) -> list[str]:
    """The features of the problem that the engine cannot handle."""
    return [feature for feature in _features(problem) if feature in _LACKS[engine]]


def applicable_engines(problem: Problem) -> list[str]:
    return [engine for engine in _LACKS if not unsupported(problem, engine)]


def require_support(problem: Problem) -> None:
    name = problem.engine.name
    if missing := unsupported(problem, name):
        others = " or ".join(f'"{engine}"' for engine in applicable_engines(problem))
        advice = f"Use engine {others}." if others else "No engine handles this combination."
        raise InputError(f'engine.name = "{name}" cannot handle {" or ".join(missing)}. {advice}')
