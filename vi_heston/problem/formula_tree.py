"""This module parses the arithmetic that a user types into a tree of NumPy functions. It is never run as code."""

import ast
import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from vi_heston.errors import InputError

MAX_LENGTH, MAX_DEPTH = 2_000, 100
VARIABLES = ("time", "spot", "variance")


def _erf(x: Any) -> Any:
    from scipy.special import erf  # Slow to import.

    return erf(x)


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make a comparison give 1 or 0; and NaN for a NaN, which would otherwise pass for false."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _where(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, then, otherwise))


_PLAIN = (
    *("sqrt", "exp", "log", "log10", "log1p", "expm1", "abs", "sign", "floor", "ceil"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh"),
)
# Each with its number of arguments. 0 stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {name: (getattr(np, name), 1) for name in _PLAIN} | {
    "ln": (np.log, 1),
    "erf": (_erf, 1),
    "pow": (np.power, 2),
    "min": (lambda *values: reduce(np.minimum, values), 0),
    "max": (lambda *values: reduce(np.maximum, values), 0),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: _truth(np.less),
    ast.LtE: _truth(np.less_equal),
    ast.Gt: _truth(np.greater),
    ast.GtE: _truth(np.greater_equal),
    ast.Eq: _truth(np.equal),
    ast.NotEq: _truth(np.not_equal),
    ast.And: lambda *values: reduce(lambda a, b: _where(a, np.abs(np.sign(b)), 0.0), values),
    ast.Or: lambda *values: reduce(lambda a, b: _where(a, 1.0, np.abs(np.sign(b))), values),
    ast.Not: lambda value: _where(value, 0.0, 1.0),
}
STEPS = {np.sign, np.floor, np.ceil, _where} | {
    function for kind, function in OPERATORS.items() if issubclass(kind, ast.cmpop | ast.boolop | ast.Not)
}
KINKS = {FUNCTIONS[name][0] for name in ("abs", "min", "max", "clip")}
_LOGARITHMS = {np.log, np.log10}
_WORDS = ("and", "or", "not", "if", "else")
RESERVED = {*VARIABLES, *_WORDS, "pi"}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_FOREIGN = re.compile(r"[^0-9a-zA-Z_ .,()+\-*/<>=!]")
_ADVICE = {"^": "Write a power as **.", "%": "Write 5% as 0.05.", "\u2212": "Write a minus sign as -."}
_SUPERSCRIPT = re.compile("[\u00b2\u00b3\u00b9\u2070\u2074-\u207b]+")
_DECIMAL_COMMA = re.compile(r"(?<![\w.])\d+,\d+")
_SYMBOLS = {"t": "time", "s": "spot", "v": "variance", "y": "variance", "var": "variance", "k": "strike"}
SHOWN = 36


class Node(NamedTuple):
    """A node is a number, a name, or a function of the arguments. It is spelt from `start` to `end` of the text."""

    start: int
    end: int
    head: Any
    arguments: tuple["Node", ...] = ()

    def value(self, named: Mapping[str, Any]) -> Any:
        if self.arguments:
            return self.head(*[argument.value(named) for argument in self.arguments])
        return named[self.head] if isinstance(self.head, str) else self.head

    def names(self) -> Iterator["Node"]:
        return (part for part in self.parts() if isinstance(part.head, str))

    def breaks(self, heads: Collection[Any]) -> Iterator[str]:
        """Yield the names inside any of these functions."""
        if self.arguments and self.head in heads:
            yield from (node.head for node in (self.arguments[0] if self.head is _where else self).names())
        for argument in self.arguments:
            yield from argument.breaks(heads)

    def parts(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    def branch(self, named: Mapping[str, Any]) -> Any:
        """Return a number that tells the smooth pieces of a step or a kink apart."""
        values = [argument.value(named) for argument in self.arguments]
        if self.head in (np.floor, np.ceil):
            return self.head(*values)
        if self.head in (np.abs, np.sign, _where):
            return np.sign(values[0])
        if self.head in KINKS:
            return np.argmax(np.array(np.broadcast_arrays(*values)) == self.head(*values), axis=0)
        return self.head(*values)

    def divisor(self, named: Mapping[str, Any]) -> Any:
        """Return the quantity at whose zeros this operation may be infinite."""
        if self.head is np.tan:
            return np.cos(self.arguments[0].value(named))
        if self.head is np.log1p:
            return 1 + self.arguments[0].value(named)
        return self.arguments[self.head is np.divide].value(named)

    @property
    def may_be_infinite(self) -> bool:
        return bool(self.arguments) and self.head in {np.divide, np.power, np.tan, np.log1p, *_LOGARITHMS}

    def first_fault(self, named: Mapping[str, Any]) -> "Node":
        """Return the innermost part that makes the value infinite or NaN at this point."""
        parts = self.arguments
        if self.head is _where and np.isfinite(condition := parts[0].value(named)):
            parts = parts[1:2] if condition else parts[2:]
        return next((part.first_fault(named) for part in parts if not np.isfinite(part.value(named))), self)


def fault_in(key: str, text: str, start: int, end: int, what: str, advice: str = "") -> InputError:
    """Return an error that shows the text around the place, with a mark under it."""
    first, last = max(start - SHOWN, 0), min(end, start + SHOWN) + SHOWN
    before = "..." * (first > 0) + text[first:start]
    line = re.sub(r"\s", " ", before + text[start:last] + "..." * (last < len(text)))
    line = "".join(letter if letter.isprintable() else "?" for letter in line)
    mark = " " * len(before) + "^" * min(max(end - start, 1), SHOWN)
    return InputError(
        f"{key} {what}, at character {start + 1}. {advice}".rstrip() + f"\n    {line}\n    {mark}"
    )


def suggestion(name: str, known: Collection[str]) -> str:
    letter = unicodedata.name(name, "").lower() if len(name) == 1 else ""
    if letter.startswith("greek") and (spelt := letter.removesuffix(" symbol").split()[-1]) in known:
        return f"A formula spells this Greek letter out: write {spelt}. "
    close = [_SYMBOLS.get(name.lower()), *difflib.get_close_matches(name.lower(), known, n=1)]
    return next((f"Did you mean {word}? " for word in close if word and word in known), "")


class _Parser:
    def __init__(self, key: str, text: str) -> None:
        self.key, self.text = key, text

    def _fault(self, node: Any, what: str, advice: str = "") -> InputError:
        return fault_in(self.key, self.text, node.col_offset, node.end_col_offset, what, advice)

    def _too_deep(self, start: int) -> InputError:
        what = f"nests more than {MAX_DEPTH} brackets or operations"
        return fault_in(self.key, self.text, start, start, what)

    def tree(self) -> Node:
        key, text = self.key, self.text
        if len(text) > MAX_LENGTH:
            what = f"has {len(text):,} characters, and passes the limit of {MAX_LENGTH:,}"
            raise fault_in(key, text, MAX_LENGTH, MAX_LENGTH, what)
        if power := _SUPERSCRIPT.search(text):
            advice = f"Write a power with **, as in **{unicodedata.normalize('NFKC', power[0])}."
            raise fault_in(
                key, text, *power.span(), "cannot hold a superscript", advice.replace("\u2212", "-")
            )
        # Names are read from the text, so that lambda and Greek letters serve like any other.
        masked = _NAME.sub(lambda name: name[0] if name[0] in _WORDS else "x" * len(name[0]), text)
        masked = re.sub(r"\s", " ", masked)
        if sign := _FOREIGN.search(masked):
            raise fault_in(key, text, *sign.span(), f"cannot hold {sign[0]!r}", _ADVICE.get(sign[0], ""))
        if glued := re.search(r"(?<![\w.])(?>(\d[\d_]*\.?\d*|\.\d+)([eE][+-]?\d+)?)[a-zA-Z]", masked):
            raise fault_in(key, text, *glued.span(), "has a letter after a number", "Write a product with *.")
        depths = np.cumsum([(sign == "(") - (sign == ")") for sign in masked])
        if (depths > MAX_DEPTH).any():
            raise self._too_deep(int(np.argmax(depths > MAX_DEPTH)))
        try:
            return self._node(ast.parse(masked, mode="eval").body, 1)
        except SyntaxError as error:
            place = (error.offset or len(text) + 1) - 1
            advice = "Its brackets do not match." if len(depths) and (depths[-1] or depths.min() < 0) else ""
            raise fault_in(key, text, place, place, "cannot be read as a formula", advice) from None
        except (RecursionError, MemoryError):
            raise self._too_deep(0) from None

    def _function(self, call: ast.Call) -> Callable[..., Any]:
        name = self.text[call.func.col_offset : call.func.end_col_offset]
        if name not in FUNCTIONS:
            advice = f"{suggestion(name, FUNCTIONS)}The functions are: {', '.join(FUNCTIONS)}."
            raise self._fault(call.func, f"has the unknown function {name[:SHOWN]!r}", advice)
        function, count = FUNCTIONS[name]
        if call.keywords or (len(call.args) != count if count else len(call.args) < 2):
            wanted = ("two or more arguments", "one argument", "two arguments", "three arguments")[count]
            has_comma = _DECIMAL_COMMA.search(self.text, call.col_offset, call.end_col_offset or 0)
            raise self._fault(
                call, f"has to give {name} {wanted}", "A decimal mark is a point." if has_comma else ""
            )
        return function

    def _node(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self._too_deep(node.col_offset)
        span = node.col_offset, node.end_col_offset or 0

        def applied(head: Callable[..., Any], *parts: ast.expr) -> Node:
            return Node(*span, head, tuple(self._node(part, depth + 1) for part in parts))

        match node:
            case ast.Constant(value=int() | float()):
                if not np.isfinite(number := np.float64(self.text[slice(*span)])):
                    raise self._fault(node, "has a number that is too large")
                return Node(*span, number)
            case ast.Name():
                name = self.text[slice(*span)]
                return Node(*span, np.float64(np.pi) if name == "pi" else name)
            case ast.BinOp() if type(node.op) in OPERATORS:
                return applied(OPERATORS[type(node.op)], node.left, node.right)
            case ast.UnaryOp():
                return applied(OPERATORS[type(node.op)], node.operand)
            case ast.BoolOp():
                return applied(OPERATORS[type(node.op)], *node.values)
            case ast.Compare():
                sides = zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False)
                links = tuple(applied(OPERATORS[type(op)], left, right) for op, left, right in sides)
                return Node(*span, OPERATORS[ast.And], links)
            case ast.IfExp():
                return applied(_where, node.test, node.body, node.orelse)
            case ast.Call():
                return applied(self._function(node), *node.args)
        advice = "A decimal mark is a point." if isinstance(node, ast.Tuple) else ""
        raise self._fault(node, "has a part that is not arithmetic", advice)


@lru_cache(256)
def parsed(key: str, text: str) -> Node:
    return _Parser(key, text).tree()
