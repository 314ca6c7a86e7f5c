"""The name of the array type, and the thinning of an array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]


def spread_over(values: Array, count: int) -> Array:
    """Return up to `count` of the values, evenly spaced by their places, with both ends among them."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
