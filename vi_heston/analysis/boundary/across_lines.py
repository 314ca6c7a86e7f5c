"""Local regression across the lines of constant variance.

The contact set is a staircase, so what is read off one line scatters. The true boundary is smooth in the variance,
and each line meets the staircase at another phase. A fit across the lines evens that out, and its residuals measure it.
"""

import numpy as np

from vi_heston.arrays import Array

_DEGREE = 3
# The fit reaches no more than this many lines each way.
_MOST_LINES = 30


class AcrossLines:
    """Fits a weighted least-squares cubic in sqrt(y) around each of some lines.

    The weights are (1 - s^2)^2, where s is the distance in lines over the fit's reach.
    """

    def __init__(self, variances: Array, lines: Array, reach: Array, trust: Array | None = None) -> None:
        """Prepare the fits on the increasing `lines`, each with its reach. `trust` multiplies each line's weight."""
        reach = np.minimum(reach, _MOST_LINES)[:, None]
        half = int(np.ceil(reach.max())) - 1
        places = np.arange(len(lines))[:, None] + np.arange(-half, half + 1)
        self._index = np.clip(places, 0, len(lines) - 1)
        # A line without the region parts its neighbours.
        is_joined = (places == self._index) & (
            lines[self._index] - places == (lines - places[:, half])[:, None]
        )
        self._kernel = np.maximum(1 - (np.arange(-half, half + 1) / reach) ** 2, 0) ** 2 * is_joined
        weights = self._kernel if trust is None else self._kernel * trust[self._index]
        roots = np.sqrt(variances[lines])
        unit = reach * np.gradient(np.sqrt(variances))[lines, None]
        basis = ((roots[self._index] - roots[:, None]) / unit)[:, None] ** np.arange(_DEGREE + 1)[:, None]
        weighted = basis * (weights / weights.sum(axis=1, keepdims=True))[:, None]
        # With few lines the highest powers give way.
        normal = weighted @ basis.swapaxes(1, 2) + np.diag([0, 1e-12, 1e-10, 1e-9])
        coefficients = np.linalg.solve(normal, weighted)
        self._for_value = coefficients[:, 0]
        self._for_slope = (
            coefficients[:, 1] / unit / (2 * np.maximum(roots, np.sqrt(variances[1]) / 2))[:, None]
        )

    def values(self, table: Array) -> Array:
        """Return the fitted values of a table whose last axis runs over the lines."""
        return (table[..., self._index] * self._for_value).sum(axis=-1)

    def slopes(self, table: Array) -> Array:
        """Return the fits' derivatives in the variance."""
        return (table[..., self._index] * self._for_slope).sum(axis=-1)

    def scatter(self, residuals: Array) -> Array:
        """Return the root mean square of the residuals around each line."""
        return np.sqrt(
            (residuals[..., self._index] ** 2 * self._kernel).sum(axis=-1) / self._kernel.sum(axis=-1)
        )

    @property
    def slope_gain(self) -> Array:
        """The standard deviation of a slope, if the values have independent errors of size 1."""
        return np.linalg.norm(self._for_slope, axis=-1)
