"""Prices with their errors and Greeks: one at a time, or as arrays."""

from dataclasses import dataclass, fields

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import SolveError


@dataclass(frozen=True)
class Point:
    """`error` is in currency, `vega` per unit of volatility, `theta` per year. None: not computed."""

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
    """Black-Scholes's, for a European call or put whose price determines it."""
    bound: str | None = None
    """It is "lower" for a price that is biased downwards by more than `error` says."""

    def to_dict(self) -> dict[str, float | str | None]:
        return {name: value for name, value in vars(self).items() if value is not None or name == "error"}


@dataclass(frozen=True, eq=False)
class Values:
    """The fields of `Point` as arrays of one shape. NaN: not computed."""

    price: Array
    error: Array
    delta: Array
    gamma: Array
    theta: Array
    vega: Array

    @classmethod
    def blank(cls, shape: int | tuple[int, ...]) -> "Values":
        return cls(*(np.full(shape, np.nan) for _ in fields(cls)))

    def row(self, index: int) -> "Values":
        return Values(*(column[index] for column in vars(self).values()))

    def as_points(self, spot: Array, variance: float, time: float) -> list[Point]:
        """One point for each spot, for values along one line of spots."""
        if not np.isfinite(self.price).all():
            raise SolveError(f"the price at variance {variance:g} and time {time:g} is not a finite number.")
        rows = np.column_stack([np.ravel(column) + 0.0 for column in vars(self).values()])
        return [
            Point(s, variance, time, row[0], *(value if np.isfinite(value) else None for value in row[1:]))
            for s, row in zip(np.ravel(spot).tolist(), rows.tolist(), strict=True)
        ]
