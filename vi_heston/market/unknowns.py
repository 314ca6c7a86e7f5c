"""This module defines the parameters that a fit may move, their bounds, and how well the quotes determine them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid
from vi_heston.problem import Problem
from vi_heston.problem.general_model import GeneralModel
from vi_heston.problem.parameters import parameters_of, with_parameters

# Each entry has the lower bound, the upper bound, and the least size by which the parameter's changes are scaled.
_RANGES = {
    **{
        "variance": (1e-6, 9, 0.01),
        "theta": (1e-6, 9, 0.01),
        "kappa": (1e-3, 100, 0.5),
        "sigma": (1e-3, 20, 0.1),
    },
    **{
        "rho": (-0.999, 0.999, 0.5),
        "rate": (-0.5, 1, 0.02),
        "dividend": (-0.5, 1, 0.02),
        "cash_dividends": (0, np.inf, 0.1),
    },
    **{"jumps.intensity": (1e-4, 20, 0.1), "jumps.mean": (-1, 1, 0.1), "jumps.std": (5e-3, 1, 0.05)},
    **{"jumps.p_up": (0, 1, 0.3), "jumps.decay_up": (2, 200, 5), "jumps.decay_down": (1, 200, 5)},
}
_OF_THE_MARKET = ("rate", "dividend", "cash_dividends", "short_rate")
# A parameter is on a bound if it is within this fraction of its size from it.
_BOUND_TOLERANCE = 1e-3


def name_of(key: str) -> str:
    return key.removeprefix("model.").removeprefix("at.")


def _is_under(name: str, keys: Collection[str]) -> bool:
    """Return whether the name is one of the keys, or an entry of one, as jumps.mean is of jumps."""
    return any(name == key or name.startswith((f"{key}.", f"{key}[")) for key in keys)


def _free_names(market: Problem, fixed: Collection[str], freed: Collection[str]) -> list[str]:
    """Return the names to fit. Rates and dividends come from the market, and are fixed unless freed."""
    model = market.model
    names = list(parameters_of(model))
    if isinstance(model, GeneralModel):
        unused = model.numbers.keys() - model.names_in_use - set(_OF_THE_MARKET)
        names = [name for name in names if not _is_under(name.removeprefix("parameters."), unused)]
    if unknown := [key for key in freed if not any(_is_under(name, [key]) for name in [*names, "variance"])]:
        raise InputError(
            f"{unknown[0]} cannot be fitted. The model's numbers are: {', '.join(names)}, variance."
        )

    def is_free(name: str) -> bool:
        if name.startswith(("rate", "dividend")):
            return name in freed  # A curve's own name shifts it in parallel.
        return _is_under(name, freed) or not _is_under(name, [*fixed, *_OF_THE_MARKET])

    return [name for name in [*names, "variance"] if is_free(name)]


def _default_range(name: str) -> tuple[float, float, float]:
    return _RANGES.get(re.sub(r"\[\d+\]", "", name), (-np.inf, np.inf, 0.1))


def _valid_bounds(name: str, key: str, pair: Sequence[float]) -> tuple[float, float]:
    """Return the user's bounds for one parameter, within those of its default bounds that keep a model valid."""
    low, high, _ = _default_range(name)
    is_signed = low < 0 and high >= 1
    is_capped = high < 1 or "p_up" in name
    lower = pair[0] if is_signed else max(pair[0], low)
    upper = min(pair[1], high) if is_capped else pair[1]
    if lower >= upper:
        raise invalid(
            f"the bounds of {key}", pair, f"a range that reaches between {low:g} and {high:g} for {name}"
        )
    return lower, upper


class Uncertainty(NamedTuple):
    standard_errors: dict[str, float | None]
    undetermined: list[str]
    on_bounds: list[str]


@dataclass(frozen=True, eq=False)
class Unknowns:
    market: Problem
    names: list[str]
    lower: Array
    upper: Array
    least_sizes: Array

    @classmethod
    def of(
        cls, market: Problem, fixed: Collection[str], freed: Collection[str], bounds: Mapping[str, Any]
    ) -> "Unknowns":
        names = _free_names(market, fixed, freed)
        if not names:
            raise InputError("every number of the model is fixed, so nothing is left to fit.")
        ranges = np.array(list(map(_default_range, names)), float)
        # The bounds of jumps.mean beat those of jumps, whichever were given first.
        for key, pair in sorted(bounds.items(), key=lambda item: len(item[0])):
            if not (covered := [index for index, name in enumerate(names) if _is_under(name, [key])]):
                raise InputError(
                    f"{key} has bounds, but is not fitted. The fitted numbers are: {', '.join(names)}."
                )
            is_pair = (
                isinstance(pair, Sequence)
                and len(pair) == 2
                and all(isinstance(end, int | float) for end in pair)
            )
            if not (is_pair and pair[0] < pair[1]):
                raise invalid(f"the bounds of {key}", pair, "a lower number and a higher one")
            for index in covered:
                ranges[index, :2] = _valid_bounds(names[index], key, pair)
        return cls(market, names, *ranges.T)

    @property
    def in_model(self) -> list[str]:
        return [name for name in self.names if name != "variance"]

    def first_guess(self, **changes: float) -> Array:
        values = parameters_of(self.market.model) | {"variance": self.market.at.variance[0]} | changes
        return np.clip([values[name] for name in self.names], self.lower, self.upper)

    def sizes(self, values: Array) -> Array:
        """Return the scale of each unknown: its magnitude, or its least size if that is larger."""
        return np.maximum(np.abs(values), self.least_sizes)

    def market_at(self, values: Array) -> Problem:
        named = dict(zip(self.names, values.tolist(), strict=True))
        market = self.market
        at = market.at.model_copy(update={"variance": (named.pop("variance", market.at.variance[0]),)})
        return market.model_copy(update={"model": with_parameters(market.model, named), "at": at})

    def uncertainty(
        self, values: Array, residuals: Array, jacobian: Array, price_errors: Array
    ) -> Uncertainty:
        """Estimate standard errors by MacKinnon and White's HC3 sandwich.

            covariance = J+ diag((r_i / (1 - h_i))^2 + e_i^2) J+^T

        J+ is the Jacobian's pseudoinverse, r_i a residual and h_i its leverage. e_i is the price's own error,
        which counts as more noise. The estimate holds even if the weights misjudge the noise. A parameter on a
        bound is taken as fixed there.
        """
        sizes = self.sizes(values)
        is_free = np.minimum(values - self.lower, self.upper - values) > _BOUND_TOLERANCE * sizes
        errors = np.full(len(values), np.nan)
        if is_free.any():
            left, singular_values, right = np.linalg.svd((jacobian * sizes)[:, is_free], full_matrices=False)
            leverages = np.minimum((left**2).sum(axis=1), 1 - 1e-3)
            noise = np.hypot(residuals / (1 - leverages), price_errors)
            influences = (right.T / np.maximum(singular_values, 1e-14 * singular_values[0] + 1e-100)) @ (
                left.T * noise
            )
            errors[is_free] = sizes[is_free] * np.sqrt((influences**2).sum(axis=1))
        names = np.array(self.names)
        return Uncertainty(
            {
                name: float(error) if error < 1e3 * size else None
                for name, error, size in zip(self.names, errors, sizes, strict=True)
            },
            names[errors > sizes / 2].tolist(),
            names[~is_free].tolist(),
        )
