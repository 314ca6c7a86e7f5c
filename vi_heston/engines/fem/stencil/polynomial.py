"""A form of `formulation/forms.py`, multiplied out into products of one integrand for each axis."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from vi_heston.engines.fem.formulation.forms import Form
from vi_heston.engines.fem.formulation.vocabulary import Symbols, coefficient_names, constant_names

type Monomial = tuple[tuple[str, tuple[int, ...]], ...]
"""A product of symbols, each with its name and the axes along which it is differentiated."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A sum of monomials, each with a number as its factor."""

    terms: dict[Monomial, float]

    @classmethod
    def of(cls, value: "Polynomial | float") -> "Polynomial":
        return value if isinstance(value, Polynomial) else cls({(): value} if value else {})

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


class _PolynomialSymbols(Symbols):
    def __init__(self, dimension: int) -> None:
        def symbol(name: str) -> Polynomial:
            return Polynomial({((name, ()),): 1.0})

        names = ["u", "v", "sign_x", *coefficient_names(dimension), *constant_names(dimension)]
        super().__init__(
            {name: symbol(name) for name in names}, [symbol(f"axis_{i}") for i in range(dimension)]
        )

    def d(self, axis: int, f: Polynomial) -> Polynomial:
        (((name, axes),),) = f.terms
        return Polynomial({((name, (*axes, axis)),): 1.0})

    def integral(self, integrand: Polynomial) -> Polynomial:
        return integrand


class Integrand(NamedTuple):
    """A monomial's factors along one axis. The first three say whether that function stands as its derivative."""

    test: int = 0
    trial: int = 0
    coefficient: int = 0
    power: int = 0
    """The power of the axis's own coordinate."""
    sign: int = 0
    """The power of the sign of x."""


class Term(NamedTuple):
    """factor x the product of the constants x the integral of a nodal coefficient times one integrand an axis."""

    factor: float
    constants: tuple[str, ...]
    coefficient: str | None
    integrands: tuple[Integrand, ...]


@cache
def expanded(form: Form, dimension: int) -> list[Term]:
    """Return the form's terms. It has to be a polynomial in its symbols, and linear in the model's coefficients."""
    terms = []
    for monomial, factor in form(_PolynomialSymbols(dimension)).terms.items():
        names, derivatives = [name for name, _ in monomial], dict(monomial)
        (coefficient,) = [name for name in names if name in coefficient_names(dimension)] or [None]
        integrands = tuple(
            Integrand(
                test=int(axis in derivatives["v"]),
                trial=int(axis in derivatives["u"]),
                coefficient=int(axis in derivatives.get(coefficient, ())),
                power=names.count(f"axis_{axis}"),
                sign=names.count("sign_x") if axis == 0 else 0,
            )
            for axis in range(dimension)
        )
        constants = tuple(name for name in names if name in constant_names(dimension))
        terms.append(Term(factor, constants, coefficient, integrands))
    return terms
