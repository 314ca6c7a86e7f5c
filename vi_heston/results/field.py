"""The raw finite-element solution on one grid."""

from dataclasses import dataclass

from vi_heston.arrays import Array
from vi_heston.results.interpolation import lagrange


@dataclass(frozen=True, eq=False)
class Field:
    """Nodal values exactly as the solver left them, in currency, indexed [time, variance, spot].

    `contact` marks the nodes that the obstacle holds up.
    """

    spots: Array
    variances: Array
    times: Array
    values: Array
    theta: Array
    contact: Array

    def _onto(self, other: "Field", values: Array, width: int = 4) -> Array:
        """Values on this grid, interpolated to the nodes of another."""
        rows = lagrange(self.variances, other.variances, width).along_variances(values)
        return lagrange(self.spots, other.spots, width).along_spots(rows)
