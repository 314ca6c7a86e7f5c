"""The price and its derivatives at the points where a claim is tested, from the solver's raw values.

Reported prices and Greeks are moved onto bounds that the truth obeys. A claim about those bounds could then not fail.
"""

import numpy as np

from vi_heston.analysis.boundary.contact import exercised_nodes, is_event
from vi_heston.analysis.claims.claim import Measured
from vi_heston.arrays import Array
from vi_heston.problem.bounds import price_size
from vi_heston.results import Field, Surface
from vi_heston.results.interpolation import at_points, differences, running_max
from vi_heston.results.snapshot import linear

# These are the orders of each name's derivative in the spot and in the variance.
_ORDERS = {
    "u": (0, 0),
    "u_t": (0, 0),
    "u_s": (1, 0),
    "u_ss": (2, 0),
    "u_y": (0, 1),
    "u_yy": (0, 2),
    "u_sy": (1, 1),
}
# Richardson's estimate counts by this factor, and on nodes up to this far away.
_SAFETY_FACTOR = 2
_NEIGHBOURS = 2
# The solver's error varies slowly, and reaches a difference only by this share.
_ROUGH_SHARE = 0.1


def _nodal(field: Field, frame: int, name: str) -> tuple[Array, Array]:
    """Return a quantity by three-point differences, and the factor by which they amplify an error in the price."""
    values = (field.theta if name == "u_t" else field.values)[frame]
    gain = np.ones(values.shape)
    in_spot, in_variance = _ORDERS[name]
    if in_spot:
        stencil = differences(field.spots, 3)[in_spot - 1]
        values, gain = stencil.along_spots(values), gain * np.abs(stencil.weight).sum(axis=1)
    if in_variance:
        stencil = differences(field.variances, 3)[in_variance - 1]
        values, gain = stencil.along_variances(values), gain * np.abs(stencil.weight).sum(axis=1)[:, None]
    return values, gain * (_ROUGH_SHARE if in_spot or in_variance else 1)


def _nearby(table: Array, reach: int) -> Array:
    return running_max(running_max(table, reach, axis=0), reach, axis=1)


class PriceTerms:
    """Measures the price and its derivatives at one kept time, at scattered spots and variances."""

    def __init__(self, surface: Surface, time: float, spots: Array, variances: Array) -> None:
        self.surface = surface.reference or surface
        self.problem = surface.problem
        self.frame = self.surface.frame_at(time)
        self.time = time
        self.at = spots, variances
        self._noise = self.surface.estimate.fixed(self.problem, spots, variances) + 1e-14 * price_size(
            self.problem, spots
        )

    def _from_grids(self, name: str) -> Measured:
        """Return a quantity by Richardson's extrapolation. Its error is twice the correction, plus the solver's."""
        fine, *coarser = self.surface.fields
        values, gain = _nodal(fine, self.frame, name)
        if name == "u_t":
            gain = gain * 10 / (self.problem.option.maturity - self.time)
        value = at_points(values, *fine.stencils(*self.at, 4))
        between = np.abs(value - at_points(values, *fine.stencils(*self.at, 3)))
        errors = [np.full(len(value), np.nan)] if not coarser else []
        for field in coarser:
            coarseness = (len(fine.spots) - 1) / (len(field.spots) - 1)
            correction = (fine.onto(field, values) - _nodal(field, self.frame, name)[0]) / (coarseness**2 - 1)
            errors.append(_SAFETY_FACTOR * linear(field, _nearby(np.abs(correction), _NEIGHBOURS), *self.at))
            if field is coarser[0]:
                value = value + linear(field, correction, *self.at)
        return Measured(value, np.max(errors, axis=0) + between + self._noise * linear(fine, gain, *self.at))

    def _exercise(self) -> tuple[Array, Array]:
        """Return where the holder surely exercises, and where it is in doubt, by the grids' contact sets."""
        noise = self.surface.estimate.solver_error * self.problem.option.strike
        is_inside, is_near = np.ones(len(self.at[0]), dtype=bool), np.zeros(len(self.at[0]), dtype=bool)
        for field in self.surface.fields:
            nodes = exercised_nodes(self.problem, field, self.frame, noise)
            is_inside &= linear(field, ~_nearby(~nodes, 1), *self.at) > 1 - 1e-9
            is_near |= linear(field, _nearby(nodes, 1), *self.at) > 1e-9
        return is_inside, is_near & ~is_inside

    def measure(self, names: list[str]) -> dict[str, Measured]:
        """Return the named quantities.

        Well inside the exercise region they are the payoff's, without error. Within a few cells of the boundary, a
        derivative that jumps there is not known.
        """
        option = self.problem.option
        table = option.payoff_table
        payoff = option.payoff_at(self.time, *self.at)
        is_inside, is_in_doubt = self._exercise()
        is_on_date = is_event(self.problem, self.time)
        exact = {"u": payoff} | ({"u_s": table.slope(self.at[0])} if table else {})
        found = {}
        for name in names:
            value, error = self._from_grids(name)
            if name == "u" and is_on_date:
                # On a date the grids have the value of holding on.
                value = np.where(is_in_doubt, np.maximum(value, payoff), value)
            elif name != "u" and (is_on_date or sum(_ORDERS[name]) == 2):
                value = np.where(is_in_doubt, np.nan, value)
            if table or name == "u":
                value, error = (
                    np.where(is_inside, exact.get(name, 0.0), value),
                    np.where(is_inside, 0.0, error),
                )
            elif is_on_date:
                value = np.where(is_inside, np.nan, value)
            found[name] = Measured(value, error)
        return found
