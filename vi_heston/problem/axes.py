"""What a model tells the finite elements: its generator over a list of axes, and its third axis if it has one.

Axis 0 is x = log(spot), axis 1 is the variance, and axis 2 is a second factor. The generator is

    L u = 1/2 sum of a_ij u_ij + (carry + c - a_00 / 2) u_0 + sum over the factors of b_i u_i - c u,

where `carry` is the rate less the yield of the model's curves, and c is the discount rate on top of the curve's.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array


class Dynamics(NamedTuple):
    """The generator's coefficients at some points, as numbers or arrays that broadcast. One that is absent is 0."""

    drift: dict[int, Any]
    """b_i, by the factor's axis."""
    covariance: dict[tuple[int, int], Any]
    """a_ij, for i <= j."""
    discount: Any = None


class AsVariance(NamedTuple):
    """A one-factor model in which a second factor stands in the variance's place, and the values asked of it."""

    model: Any
    requested: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class SecondFactor(ABC):
    """A model's third axis, as one problem sees it between the times `start` and `end`.

    Users name a point on the axis by a value, and the solver by a coordinate.
    """

    name: str
    requested: tuple[float, ...]
    """The values that the user listed. With none, prices are reported at the factor's default value."""
    start: float
    end: float

    @property
    def reported(self) -> tuple[float | None, ...]:
        """The values at which prices are reported. None stands for the default."""
        return self.requested or (None,)

    @abstractmethod
    def coordinate(self, time: ArrayLike, value: float | None) -> Array:
        """Return the coordinate that a value has at each time."""

    @property
    @abstractmethod
    def source(self) -> str:
        """What a message calls the part of the model that adds this axis."""

    @property
    @abstractmethod
    def key(self) -> str:
        """The key of a problem file that lists the requested values."""

    @abstractmethod
    def labels(self, value: float | None) -> dict[str, Any]:
        """Return the fields by which a result's entry says that it stands at this value."""

    @abstractmethod
    def value_of(self, entry: Any) -> float | None:
        """Return the value at which a result's entry stands. This undoes `labels`."""

    @abstractmethod
    def slope_labels(self, slope: float, error: float | None) -> dict[str, Any]:
        """Return the fields in which a point holds the price's derivative along this axis."""

    @abstractmethod
    def deviation(self, horizon: float) -> float:
        """Return the coordinate's standard deviation after this much time, roughly."""

    @property
    @abstractmethod
    def correlation(self) -> float:
        """Its typical correlation with the spot."""

    @abstractmethod
    def trusted_range(self, planes: Array, times: Array) -> tuple[float, float]:
        """Return the coordinates between which a solution on these planes is as good as at the requested values."""

    def value_at(self, time: float, coordinates: Array) -> Array:
        """Return the factor's own values at these coordinates."""
        return coordinates

    def discount(self, coordinate: float) -> float:
        """Return the discount rate on top of the curve's. It is known only where the factor `has_exact_bonds`."""
        return 0.0

    @property
    def as_variance(self) -> AsVariance | None:
        """A factor that degenerates at 0 is meshed and weighted as a variance is. Another has an `extent`."""
        return None

    @property
    def extent(self) -> tuple[float, float]:
        """The lowest and the highest coordinate that the mesh needs."""
        raise NotImplementedError

    @property
    def varies_in_time(self) -> bool:
        """Whether the factor's own coefficients vary in time, even if the rest of the model does not."""
        return False

    def decay(self, time: float) -> float:
        """Return B, if prices are known to vary like exp(-B coordinate) along this axis, and otherwise 0."""
        return 0.0

    @property
    @abstractmethod
    def has_exact_bonds(self) -> bool:
        """Whether `discount_adjustment` is exact, so that the price of a straight payoff is known."""

    @property
    @abstractmethod
    def drift_range(self) -> tuple[float, float]:
        """The least and the most that this factor's discount rate adds to the log of the spot's forward."""

    @property
    def discounts(self) -> bool:
        """Whether the factor moves the discount rate."""
        return True

    def discount_adjustment(self, now: ArrayLike, dates: ArrayLike, coordinate: ArrayLike) -> Array:
        """Return minus the log of a bond's price over that which the model's curve gives."""
        return np.zeros(np.broadcast_shapes(np.shape(now), np.shape(dates), np.shape(coordinate)))
