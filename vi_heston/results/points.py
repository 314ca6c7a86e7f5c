"""This module holds prices with their errors and Greeks: one at a time, or as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import SolveError

DEGREES = {"delta": 0, "gamma": -1, "theta": 1, "vega": 1}
"""A call's or a put's price is homogeneous of degree 1 in spot and strike, and its Greeks of these."""
GREEKS = tuple(DEGREES)


@dataclass(frozen=True)
class Point:
    """A point holds one price, with its error and Greeks.

    `error` is in currency, `vega` per unit of volatility, and `theta` per year. A field is None if it was not
    computed, or is withheld.
    """

    spot: float
    variance: float
    time: float
    price: float
    error: float | None = None
    delta: float | None = None
    gamma: float | None = None
    theta: float | None = None
    vega: float | None = None
    implied_volatility: float | None = None
    """The Black-Scholes volatility with the same exercise, for a call or a put whose price determines it."""
    bound: str | None = None
    """A price that is biased downwards by more than `error` says has the bound "lower"."""
    delta_error: float | None = None
    gamma_error: float | None = None
    theta_error: float | None = None
    vega_error: float | None = None
    short_rate: float | None = None
    """The point's short rate, from `at.short_rate`."""
    rate_delta: float | None = None
    """The derivative in the short rate."""
    rate_delta_error: float | None = None
    sensitivities: dict[str, float] | None = field(default=None, hash=False)
    """The price's derivatives in the model's numbers, if they were asked for."""
    sensitivity_errors: dict[str, float | None] | None = field(default=None, hash=False)
    factors: dict[str, float] | None = field(default=None, hash=False)
    """The point's second factor by name, from `at.factors`."""
    factor_deltas: dict[str, float] | None = field(default=None, hash=False)
    """The price's derivative in the second factor, by name."""
    factor_delta_errors: dict[str, float | None] | None = field(default=None, hash=False)

    def with_sensitivities(
        self, names: Sequence[str], values: Sequence[float], errors: Sequence[float]
    ) -> "Point":
        """Return a copy with these sensitivities. Those that are not finite are left out."""
        rows = [row for row in zip(names, values, errors, strict=True) if np.isfinite(row[1])]
        return replace(
            self,
            sensitivities={name: value + 0.0 for name, value, _ in rows},
            sensitivity_errors={name: error if np.isfinite(error) else None for name, _, error in rows},
        )

    def __repr__(self) -> str:
        return f"Point({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"

    def to_row(self, greeks: Sequence[str] = ()) -> dict[str, Any]:
        """Return the same as `to_dict`, but flat, for a table."""
        row = {name: value for name, value in self.to_dict(greeks).items() if not isinstance(value, dict)}
        row |= self.factors or {}
        derivatives = (
            (self.factor_deltas, self.factor_delta_errors),
            (self.sensitivities, self.sensitivity_errors),
        )
        for values, errors in derivatives:
            for name, value in (values or {}).items():
                row |= {f"d_{name}": value, f"d_{name}_error": (errors or {})[name]}
        return row

    def to_dict(self, greeks: Sequence[str] = ()) -> dict[str, Any]:
        """Return the fields that were computed. Any of these `greeks` that is withheld stays, with its bar, as None."""
        withheld = [name for name in greeks if getattr(self, name) is None]
        always = {"error", *withheld, *(f"{name}_error" for name in withheld)}
        return {name: value for name, value in vars(self).items() if value is not None or name in always}


@dataclass(frozen=True, eq=False)
class Values:
    """This holds the fields of `Point` as arrays of one shape. NaN marks what was not computed."""

    price: Array
    error: Array
    delta: Array
    gamma: Array
    theta: Array
    vega: Array
    delta_error: Array
    gamma_error: Array
    theta_error: Array
    vega_error: Array

    @classmethod
    def of(cls, price: Array, error: Array, greeks: Array, greek_errors: Array) -> "Values":
        return cls(price, error, *greeks, *greek_errors)

    @classmethod
    def at_maturity(cls, price: Array, delta: Array) -> "Values":
        """Return an exact price and delta, with no other Greeks."""
        exact, blank = np.zeros(price.shape), np.full((3, *price.shape), np.nan)
        return cls(price, exact, delta, *blank, exact.copy(), *blank.copy())  # type: ignore[call-arg]

    @property
    def greeks(self) -> Array:
        return np.array([self.delta, self.gamma, self.theta, self.vega])

    @property
    def greek_errors(self) -> Array:
        return np.array([self.delta_error, self.gamma_error, self.theta_error, self.vega_error])

    @classmethod
    def blank(cls, shape: int | tuple[int, ...]) -> "Values":
        """Return values of this shape that are all NaN."""
        return cls(*(np.full(shape, np.nan) for _ in fields(cls)))

    def row(self, index: int) -> "Values":
        return Values(*(column[index] for column in vars(self).values()))

    def as_points(self, spot: Array, variance: float, time: float) -> list[Point]:
        """Return one point for each spot, for values along one line of spots."""
        if not np.isfinite(self.price).all():
            raise SolveError(f"the price at variance {variance:g} and time {time:g} is not a finite number.")
        rows = np.column_stack([np.ravel(column) + 0.0 for column in vars(self).values()])
        cells = np.where(np.isfinite(rows), rows, None).tolist()  # type: ignore[call-overload]
        return [
            Point(s, variance, time, *row[:6], None, None, *row[6:])  # type: ignore[call-arg]
            for s, row in zip(np.ravel(spot).tolist(), cells, strict=True)
        ]
