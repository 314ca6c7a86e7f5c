"""This module integrates an exponential decay, which every mean-reverting process brings up."""

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array


def decay_integral(speed: float, time: ArrayLike) -> Array:
    """Return (1 - e^(-speed time)) / speed, which is the time itself at speed 0."""
    time = np.asarray(time, dtype=float)
    return time if abs(speed) < 1e-100 else -np.expm1(-speed * time) / speed
