"""The exercise region on a cut along a second factor, from the regions on the planes around it."""

import numpy as np

from vi_heston.analysis.boundary.edges import Ends, Regions
from vi_heston.arrays import Array
from vi_heston.results.field import Axis

# Where only two planes have an end, its slope between them is taken to change by up to twice this share of itself.
_SLOPE_VARIATION = 0.5


def nearest_planes(axis: Axis, coordinate: float) -> list[int]:
    """Return the nearest plane, the one on the coordinate's other side, and the nearest of the rest."""
    around = [plane for plane, _ in sorted(axis.neighbours(coordinate), key=lambda pair: -pair[1])]
    others = np.argsort(np.abs(np.arange(len(axis.nodes)) - around[0]), kind="stable").tolist()
    return list(dict.fromkeys([*around, *others]))[:3]


def _difference(first: Array, second: Array, distance: float) -> Array:
    """Return the divided difference. It is 0 between two ends at infinity, and NaN if it is not finite."""
    with np.errstate(invalid="ignore"):
        difference = np.where(first == second, 0, second - first) / distance
    return np.where(np.isfinite(difference), difference, np.nan)


def _interpolated(ends: list[Ends | None], nodes: Array, coordinate: float, width: Array) -> Ends:
    """Interpolate one end by Newton's parabola through three planes, and put its slope after that in the variance.

    The parabola's own term is the error of that. Where the third plane lacks the end the interpolation is linear, and
    where the second does, the region's whole `width` is in doubt.
    """
    near = ends[0]
    assert near is not None
    own, second, third = (
        np.vstack([end.spot, end.derivatives]) if end else np.full((1 + len(near.derivatives), 1), np.nan)
        for end in ends
    )
    offset, beyond = coordinate - nodes[:2]
    slope = _difference(own, second, nodes[1] - nodes[0])
    bend = (_difference(own, third, nodes[2] - nodes[0]) - slope) / (nodes[2] - nodes[1])
    values = own + offset * (np.nan_to_num(slope) + beyond * np.nan_to_num(bend))
    errors = np.abs(offset * beyond) * np.where(
        np.isnan(bend), _SLOPE_VARIATION * np.abs(slope / (nodes[1] - nodes[0])), np.abs(bend)
    )
    is_on_plane = abs(offset) < 1e-7 * abs(beyond)
    errors[0] = np.where(np.isnan(errors[0]), 0 if is_on_plane else width, errors[0])
    errors[1:] = np.where(is_on_plane, 0, errors[1:])
    along = np.where(np.isnan(near.derivatives[0]), np.nan, slope[0] + (offset + beyond) * bend[0])
    return Ends(
        values[0],
        near.location_error + errors[0],
        np.insert(values[1:], 1, along, axis=0),
        np.insert(near.scatter + errors[1:], 1, near.location_error / abs(nodes[1] - nodes[0]), axis=0),
    )


def on_cut(planes: list[Regions], nodes: Array, coordinate: float) -> Regions:
    """Return the regions at a coordinate, from those on the `nearest_planes`, which lie at `nodes`.

    A region that the nearest plane lacks is left out.
    """
    regions = {}
    for label, (lower, upper) in planes[0].items():
        width = np.where(np.isinf(upper.spot), lower.spot, upper.spot - lower.spot)
        lower, upper = (
            _interpolated(
                [own[label][side] if label in own else None for own in planes], nodes, coordinate, width
            )
            for side in (0, 1)
        )
        regions[label] = lower, upper
    return regions
