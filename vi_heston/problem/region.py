"""This module defines the part of the state space and of time in which a problem asks for prices."""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array


class Region(NamedTuple):
    """Prices are wanted around these spots, up to this variance and second factor, and between these times."""

    lowest_spot: float
    highest_spot: float
    variance: float
    start: float
    end: float
    factor: float = 0.0

    def spots(self, count: int, margin: float = 2.0) -> Array:
        """Return spots that are even in their logarithm, and that pass the region by the factor `margin`."""
        return np.geomspace(self.lowest_spot / margin, margin * self.highest_spot, count)
