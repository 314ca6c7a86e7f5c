"""Dual numbers: forward differentiation through NumPy's functions, in several directions at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# By a function's name: its partial derivatives, from its value and its arguments.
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
    """`slopes` has one more axis than the largest array that the value will meet, in front."""

    def __init__(self, value: Any, slopes: Any) -> None:
        self.value, self.slopes = value, slopes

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
    return number.value if isinstance(number, Dual) else number
