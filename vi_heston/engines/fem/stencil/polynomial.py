"""A form of `formulation/forms.py`, multiplied out into products of its symbols."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import Any

type Monomial = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Polynomial:
    terms: dict[Monomial, float]

    @classmethod
    def of(cls, value: "Polynomial | float") -> "Polynomial":
        return value if isinstance(value, Polynomial) else cls({(): value})

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        terms = defaultdict(float, self.terms)
        for monomial, factor in self.of(other).terms.items():
            terms[monomial] += factor
        return Polynomial(terms)

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        terms = defaultdict[Monomial, float](float)
        for left, first in self.terms.items():
            for right, second in self.of(other).terms.items():
                terms[tuple(sorted(left + right))] += first * second
        return Polynomial(terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + -other

    def __rsub__(self, other: float) -> "Polynomial":
        return -self + other

    def __truediv__(self, number: float) -> "Polynomial":
        return self * (1 / number)


class _Symbols:
    """Stands in for `formulation.symbols.Symbols`. The derivative of the symbol "u" in x is the symbol "u x"."""

    def __getattr__(self, name: str) -> Polynomial:
        return Polynomial({(name,): 1.0})

    def _derivative(self, symbol: Polynomial, axis: str) -> Polynomial:
        ((name,),) = symbol.terms
        return getattr(self, f"{name} {axis}")

    def d_x(self, symbol: Polynomial) -> Polynomial:
        return self._derivative(symbol, "x")

    def d_y(self, symbol: Polynomial) -> Polynomial:
        return self._derivative(symbol, "y")

    def integral(self, integrand: Polynomial) -> Polynomial:
        return integrand


@cache
def expanded(form: Any) -> dict[Monomial, float]:
    return dict(form(_Symbols()).terms)
