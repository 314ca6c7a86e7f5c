"""The symbols that forms are written in. Each backend gives them its own meaning: UFL's, or a polynomial's."""

from abc import ABC, abstractmethod
from itertools import combinations_with_replacement
from typing import Any

type Expression = Any

EXTRAS = ("extra_0", "extra_1", "extra_2")
"""Constants for forms other than the solver's."""


def coefficient_names(dimension: int) -> list[str]:
    """Return the names of the model's coefficients, which are given at the nodes."""
    pairs = combinations_with_replacement(range(dimension), 2)
    return [*(f"a_{i}{j}" for i, j in pairs), *(f"b_{i}" for i in range(1, dimension)), "c"]


def constant_names(dimension: int) -> list[str]:
    """Return the names of the constants. A factor's weight has span = level + tilt y and slope = beta - mu y."""
    of_weights = [f"{name}_{i}" for i in range(1, dimension) for name in ("level", "tilt", "beta", "mu")]
    return ["carry", "reaction", "gamma", *of_weights, *EXTRAS]


class Symbols(ABC):
    """Arranges a backend's expressions by axis. `named` has the coefficients, the constants, u, v and sign_x."""

    def __init__(self, named: dict[str, Expression], coordinates: list[Expression]) -> None:
        self.axes = range(len(coordinates))
        factors = self.axes[1:]
        self.u, self.v = named["u"], named["v"]
        self.y = coordinates[1]
        self.sign_x = named["sign_x"]
        self.carry = named["carry"]
        self.reaction = named["reaction"]
        self.discount = named["c"]
        self.drift = {i: named[f"b_{i}"] for i in factors}
        self.covariance = {(i, j): named[f"a_{i}{j}"] for i, j in combinations_with_replacement(self.axes, 2)}
        """a_ij, and on the diagonal a_ii / span_i."""
        self.gamma, self.mu = named["gamma"], named["mu_1"]
        self.span = [1, *(named[f"level_{i}"] + named[f"tilt_{i}"] * coordinates[i] for i in factors)]
        self.slope = [
            -self.gamma * self.sign_x,
            *(named[f"beta_{i}"] - named[f"mu_{i}"] * coordinates[i] for i in factors),
        ]
        self.extras = [named[name] for name in EXTRAS]

    @abstractmethod
    def d(self, axis: int, f: Expression) -> Expression:
        """Differentiate u, v or a coefficient along an axis."""

    @abstractmethod
    def integral(self, integrand: Expression) -> Expression:
        """Integrate against the weight m."""
