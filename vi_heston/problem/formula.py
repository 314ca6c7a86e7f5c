"""This module defines a formula of a problem: its text, the numbers that it names, and where it breaks or blows up."""

import ast
import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem.formula_tree import (
    FUNCTIONS,
    KINKS,
    OPERATORS,
    SHOWN,
    STEPS,
    VARIABLES,
    Node,
    fault_in,
    parsed,
    suggestion,
)
from vi_heston.problem.pieces import Piecewise, value_after
from vi_heston.problem.poles import poles_among, smallest_places

_BISECTIONS = 38


class Formula(str):
    """A formula is its own text, which is what gets stored. Call it with a time, spots and variances."""

    key: str
    names: frozenset[str]
    numbers: Mapping[str, Piecewise]

    @classmethod
    def parse(cls, key: str, text: str) -> Self:
        formula = cls(text.strip())
        formula.key, formula.numbers = key, {}
        formula.names = frozenset(node.head for node in formula._tree.names())
        return formula

    @property
    def _tree(self) -> Node:
        return parsed(self.key, str(self))

    def require_names(self, known: Collection[str], reasons: Mapping[str, str]) -> None:
        """Refuse a name that is not known. `reasons` say why some other names cannot be used."""
        for node in self._tree.names():
            if (name := node.head) not in known:
                what = f"cannot use {name}" if name in reasons else f"has the unknown name {name[:SHOWN]!r}"
                advice = reasons.get(name) or (
                    f"{suggestion(name, known)}The names here are: {', '.join(known)}. "
                    "[model.parameters] adds others."
                )
                raise fault_in(self.key, self, node.start, node.end, what, advice)

    def bound(self, numbers: Mapping[str, Piecewise]) -> Self:
        """Return a copy that knows the values of its names, and so can be called."""
        formula = copy.copy(self)
        formula.numbers = numbers
        return formula

    def may_step_in(self, variable: str) -> bool:
        return variable in self._tree.breaks(STEPS)

    def may_break_in(self, variable: str) -> bool:
        """Return whether the formula may have a step or a kink in the variable."""
        return variable in self._tree.breaks(STEPS | KINKS)

    def require_no_instants(self) -> None:
        """Refuse a payment at one time or spot alone, which an American holder could take and no grid would see."""
        for part in self._tree.parts():
            if part.arguments and part.head in (OPERATORS[ast.Eq], OPERATORS[ast.NotEq]):
                sides = {side.head for side in part.arguments}
                if sides & {"time", "spot"} and sides != {"time", "maturity"}:
                    advice = "Use <= or >=; for single dates, use option.exercise_times."
                    what = "cannot single out one time or spot with American exercise"
                    raise fault_in(self.key, self, part.start, part.end, what, advice)

    def long_extrema(self) -> Iterator[Node]:
        """Yield the calls of min and max that would still be valid with one argument fewer."""
        heads = (FUNCTIONS["min"][0], FUNCTIONS["max"][0])
        return (part for part in self._tree.parts() if len(part.arguments) > 2 and part.head in heads)

    @property
    def may_have_poles(self) -> bool:
        return any(part.may_be_infinite for part in self._tree.parts())

    def require_no_pole(
        self, variable: str, samples: Array, point: Mapping[str, Any], harmless_signs: Collection[int]
    ) -> None:
        """Refuse a formula that grows without bound between the samples of a variable, the others being at a point."""

        def along(evaluate: Callable[[Mapping[str, Any]], Any], values: Array) -> Array:
            return np.asarray(evaluate({**point, variable: values}))

        for part in self._tree.parts():
            if part.may_be_infinite and variable in (node.head for node in part.names()):
                with np.errstate(all="ignore"):
                    zeros = smallest_places(partial(along, part.divisor), samples)
                    poles = (
                        poles_among(partial(along, self.value), zeros, harmless_signs) if len(zeros) else ()
                    )
                for pole in poles:
                    advice = "No grid can resolve that, and the price may not exist; max, min and where can cap it."
                    raise fault_in(
                        self.key, self, part.start, part.end, f"has a pole at {variable} {pole:.6g}", advice
                    )

    def switches(self, time: float, spots: Array, variance: float) -> Array:
        """Return the spots, within these increasing ones, at which a step or a kink changes its branch."""
        named, found = {**self.numbers_at(time), "time": time, "variance": variance}, np.empty(0)
        # Inner parts first: a narrow range such as abs(spot - 103) < 0.01 is seen only from its middle.
        for part in reversed(list(self._tree.parts())):
            if part.arguments and part.head in STEPS | KINKS and "spot" in (n.head for n in part.names()):
                samples = np.union1d(spots, found)
                with np.errstate(all="ignore"):
                    branches = np.nan_to_num(part.branch(named | {"spot": samples}))
                    changes = np.flatnonzero(np.diff(branches))
                    low, high = samples[changes], samples[changes + 1]
                    for _ in range(_BISECTIONS):
                        middle = (low + high) / 2
                        is_below = part.branch(named | {"spot": middle}) == branches[changes]
                        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
                found = np.union1d(found, [low, high])
        return found[np.diff(found, prepend=0) > 1e-9 * found]

    @property
    def varies_in_time(self) -> bool:
        return "time" in self.names or any(isinstance(value, tuple) for value in self.numbers.values())

    def value(self, named: Mapping[str, Any]) -> Any:
        """Return the value, which is NaN or infinite where the arithmetic fails."""
        with np.errstate(all="ignore"):
            return self._tree.value(named)

    def finite_value(self, named: Mapping[str, Any]) -> Any:
        values = self.value(named)
        if (is_bad := ~np.isfinite(values)).any():
            index = tuple(np.argwhere(is_bad)[0])
            point = {name: np.broadcast_to(named[name], is_bad.shape)[index] for name in self.names}
            with np.errstate(all="ignore"):
                part = self._tree.first_fault(point)
                found = "not a number" if np.isnan(part.value(point)) else "infinite"
            where = " and ".join(f"{name} {point[name]:.6g}" for name in VARIABLES if name in point)
            raise fault_in(
                self.key,
                self,
                part.start,
                part.end,
                f"is {found}{' for ' * bool(where)}{where}",
                "It has to be finite at every spot above 0 and every variance; max, min and where can guard it.",
            )
        return values

    def numbers_at(self, time: float) -> dict[str, float]:
        """Return the named numbers at a time. The date on which a piece ends is still that piece's."""
        return {name: value_after(value, time * (1 - 1e-12)) for name, value in self.numbers.items()}

    def __call__(self, time: float, spot: Array, variance: Array) -> Array:
        numbers = self.numbers_at(time)
        if self.names - {*VARIABLES, *numbers}:
            self.require_names([*VARIABLES, *numbers], {})
        return self.finite_value({**numbers, "time": time, "spot": spot, "variance": variance})


def as_formula(key: str, value: Any) -> Any:
    """Turn text or a number into a formula. Anything else is left for validation to refuse."""
    if isinstance(value, int | float | np.number) and not isinstance(value, bool) and -1e308 < value < 1e308:
        value = repr(float(value)).removesuffix(".0")
    return Formula.parse(key, str(value)) if isinstance(value, str) else value
