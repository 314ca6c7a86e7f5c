"""A claim is an inequality that a user types. This module reads it, and computes its margin with an error bar."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.errors import InputError, invalid
from vi_heston.problem import Problem
from vi_heston.problem.formula_tree import OPERATORS, SHOWN, Node, fault_in, parsed, suggestion

OF_PRICE = ("u", "u_t", "u_s", "u_ss", "u_y", "u_yy", "u_sy")
OF_BOUNDARY = ("b", "b_t", "b_y")
IN_SPOT = (*OF_PRICE, "european", "payoff", "spot")
"""A claim with one of these names is tested at many spots."""
_OWN_NAMES = (*IN_SPOT, *OF_BOUNDARY, "time", "variance", "strike", "maturity")

_KEY = "the claim"
_LESS = (OPERATORS[ast.Lt], OPERATORS[ast.LtE])
_GREATER = (OPERATORS[ast.Gt], OPERATORS[ast.GtE])
_STRICT = (OPERATORS[ast.Lt], OPERATORS[ast.Gt])
# The two sides are taken to have this relative error from rounding.
_ROUNDING = 1e-12


class Measured(NamedTuple):
    """Holds values and their error bars. NaN marks what is not known."""

    value: Array
    error: Array


class Violation(NamedTuple):
    """Holds how far the side that should be smaller exceeds the other, and the error of that."""

    value: Array
    error: Array
    rounding: Array
    """The part of the error that exact inputs would leave."""


@dataclass(frozen=True)
class Claim:
    """A claim says that one side is below the other, or at most equal to it."""

    text: str

    @property
    def _comparison(self) -> Node:
        return parsed(_KEY, self.text.strip()).arguments[0]

    @property
    def is_strict(self) -> bool:
        return self._comparison.head in _STRICT

    @property
    def names(self) -> frozenset[str]:
        return frozenset(node.head for node in self._comparison.names())

    def _sides(self, named: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the side that should be smaller, and the other."""
        left, right = (side.value(named) for side in self._comparison.arguments)
        return (left, right) if self._comparison.head in _LESS else (right, left)

    def violation(self, exact: Mapping[str, Any], measured: Mapping[str, Measured]) -> Violation:
        """Return the violation at some points, which is NaN where a side is not a number.

        Its error is the sum of the changes that each measured name causes, as it moves to either end of its bar.
        """
        named = {**exact, **{name: own.value for name, own in measured.items()}}
        with np.errstate(all="ignore"):
            smaller, larger = self._sides(named)
            value = np.subtract(smaller, larger)
            error = rounding = np.where(np.isinf(value), 0, _ROUNDING * (np.abs(smaller) + np.abs(larger)))
            for name, own in measured.items():
                ends = [
                    np.subtract(*self._sides(named | {name: own.value + way * own.error})) for way in (-1, 1)
                ]
                error = error + np.maximum(*(np.where(end == value, 0, np.abs(end - value)) for end in ends))
        return Violation(*np.broadcast_arrays(value, error, rounding))


def _require_one_inequality(text: str, tree: Node) -> None:
    is_comparison = (
        bool(tree.arguments) and tree.head is OPERATORS[ast.And] and tree.arguments[0].start == tree.start
    )
    links = tree.arguments if is_comparison else ()
    if len(links) > 1:
        advice = "Give each as a claim of its own."
        raise fault_in(_KEY, text, tree.start, tree.end, "has more than one comparison", advice)
    if not (links and links[0].head in (*_LESS, *_GREATER)):
        advice = "Compare two sides by <=, <, >= or >, as in u_yy <= 0. Test an equation as abs(left - right) <= 0."
        raise fault_in(_KEY, text, tree.start, tree.end, "is not an inequality", advice)


def _require_names(text: str, tree: Node, problem: Problem) -> None:
    model = problem.model
    known = [*_OWN_NAMES, *model.numbers]
    for node in tree.names():
        name = node.head
        if name in _OWN_NAMES and name in model.numbers:
            what, advice = f"cannot use {name}", "The model has a number of that name too. Rename that one."
        elif name in model.unusable_names and name not in known:
            what, advice = f"cannot use {name}", model.unusable_names[name]
        elif name not in known:
            what = f"has the unknown name {name[:SHOWN]!r}"
            advice = f"{suggestion(name, known)}The names here are: {', '.join(known)}."
        elif name in OF_BOUNDARY and problem.option.exercise == "european":
            what, advice = f"cannot use {name}", "A European option has no exercise boundary."
        else:
            continue
        raise fault_in(_KEY, text, node.start, node.end, what, advice)


def parse_claims(texts: Iterable[str] | str, problem: Problem, has_theorems: bool) -> list[Claim]:
    """Return the claims, each once. Refuse one that is no inequality in the names that this problem has."""
    listed = [texts] if isinstance(texts, str) else list(texts)
    for text in listed:
        if not isinstance(text, str):
            raise invalid("a claim", text, 'text, such as "u_yy <= 0"')
        tree = parsed(_KEY, text.strip())
        _require_one_inequality(text.strip(), tree)
        _require_names(text.strip(), tree, problem)
    if not (listed or has_theorems):
        raise InputError("there is nothing to check: give a claim, or leave the theorems in.")
    return list(map(Claim, dict.fromkeys(listed)))
