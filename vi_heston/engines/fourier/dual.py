"""Differentiate through NumPy's functions with dual numbers, in forward mode and in several directions at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# This maps a function's name to its partial derivatives, given its value f and its arguments. None stands for
# 1, and saves a multiplication.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda f, a, b: (None, None),
    "subtract": lambda f, a, b: (None, -1),
    "negative": lambda f, a: (-1,),
    "multiply": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (1 / b, -f / b),
    "power": lambda f, a, b: (b * a ** (b - 1), np.nan),
    "square": lambda f, a: (2 * a,),
    "sqrt": lambda f, a: (0.5 / f,),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log1p": lambda f, a: (1 / (1 + a),),
}


class Dual(NDArrayOperatorsMixin):
    """A dual number holds a value and its derivatives.

    The first axis of `slopes` runs over the directions. It is followed by as many axes as the largest array
    that the value will meet has.
    """

    def __init__(self, value: Any, slopes: Any) -> None:
        self.value = value
        self.slopes = slopes

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any) -> "Dual":
        values = [plain(argument) for argument in arguments]
        value = function(*values)
        first, *others = (
            argument.slopes if partial is None else partial * argument.slopes
            for argument, partial in zip(arguments, _PARTIALS[function.__name__](value, *values), strict=True)
            if isinstance(argument, Dual)
        )
        return Dual(value, sum(others, first))


def plain(number: Any) -> Any:
    """Return a dual number's value, or any other number as it is."""
    return number.value if isinstance(number, Dual) else number
