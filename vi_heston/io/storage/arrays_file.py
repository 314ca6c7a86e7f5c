"""Surfaces and boundaries as NumPy archives. The names of the arrays are part of a saved run's format."""

from collections.abc import Callable, Mapping
from itertools import starmap
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import ErrorEstimate, Truncation
from vi_heston.problem import Problem
from vi_heston.results import Field, Surface
from vi_heston.results.boundary import Boundary, Region
from vi_heston.results.rate_field import RateField

_FIELD = ("spots", "variances", "times", "values", "theta", "contact")
_TRUNCATION = ("spots", "spot_error", "variances", "variance_error")


def surface_arrays(surface: Surface, prefix: str = "") -> dict[str, Any]:
    assert isinstance(surface.estimate, ErrorEstimate)
    arrays: dict[str, Any] = {
        "spot_range": surface.spot_range,
        "variance_range": surface.variance_range,
        "extrapolate": surface.extrapolate,
        "solver_error": surface.estimate.solver_error,
        **{f"truncation_{name}": getattr(surface.estimate.truncation, name) for name in _TRUNCATION},
    }
    for level, field in enumerate(() if surface.rate_fields else surface.fields):
        arrays |= {f"grid{level}_{name}": getattr(field, name) for name in _FIELD}
    for level, whole in enumerate(surface.rate_fields):
        arrays |= {f"grid{level}_{name}": values for name, values in vars(whole).items()}
    fine, option = surface.fields[0], surface.problem.option
    if fine.cell_sizes is not None:
        arrays["grid0_cell_sizes"] = fine.cell_sizes
    if surface.reference:
        arrays |= surface_arrays(surface.reference, "reference_")
    if surface.knocked_in:
        arrays |= surface_arrays(surface.knocked_in, "knocked_in_")
    if option.has_code and not surface.knocked_in:
        arrays["payoff_times"] = np.unique([*fine.times, option.maturity])
        arrays["payoff"] = [
            option.payoff_at(time, fine.spots, fine.variances[:, None]) for time in arrays["payoff_times"]
        ]
    return {prefix + name: value for name, value in arrays.items()}


def read_surface(problem: Problem, arrays: Mapping[str, Array], prefix: str = "") -> Surface:
    grids = [f"{prefix}grid{level}_" for level in range(3) if f"{prefix}grid{level}_values" in arrays]
    truncation = Truncation(*(arrays[f"{prefix}truncation_{name}"] for name in _TRUNCATION))
    is_3d = f"{grids[0]}offsets" in arrays
    surface = Surface(
        problem,
        tuple(
            Field(
                **{name: arrays[grid + name] for name in _FIELD},
                cell_sizes=arrays.get(f"{grid}cell_sizes"),
                whole=None,
            )
            for grid in grids
            if not is_3d
        ),
        tuple(arrays[f"{prefix}spot_range"].tolist()),
        tuple(arrays[f"{prefix}variance_range"].tolist()),
        bool(arrays[f"{prefix}extrapolate"]),
        ErrorEstimate(truncation, float(arrays[f"{prefix}solver_error"])),
        read_surface(problem, arrays, "reference_") if f"{prefix}reference_spot_range" in arrays else None,
        read_surface(problem.knocked_in, arrays, "knocked_in_") if problem.option.knock_in else None,
        tuple(RateField(*(arrays[grid + name] for name in (*_FIELD, "offsets"))) for grid in grids if is_3d),
    )
    return surface.at_rate(problem.at.reported_rates[0])


def stored_payoff(name: str, arrays: Mapping[str, Array]) -> Callable[..., Array]:
    """Code is never stored. A payoff function comes back as its values on the mesh, interpolated."""

    prefix = "knocked_in_" if "knocked_in_payoff" in arrays else ""

    def payoff(time: float, spot: Array, variance: Array) -> Array:
        if f"{prefix}payoff" not in arrays:
            raise ValueError("a saved run does not hold the function itself; pass it again as option.payoff")
        axes = [arrays[prefix + axis] for axis in ("payoff_times", "grid0_variances", "grid0_spots")]
        table = RegularGridInterpolator(axes, arrays[f"{prefix}payoff"], bounds_error=False, fill_value=None)
        return table(np.stack(np.broadcast_arrays(time, variance, spot), axis=-1)).reshape(np.shape(spot))

    payoff.__name__ = name
    return payoff


def boundary_arrays(boundary: Boundary) -> dict[str, Any]:
    shape = (-1, len(boundary.times), len(boundary.variances))
    tables = {
        name: np.reshape([getattr(r, name) for r in boundary.regions], shape)
        for name in ("lower", "upper", "error")
    }
    cuts = {
        f"rate{n}_{name}": array
        for n, cut in enumerate(boundary.by_rate)
        for name, array in boundary_arrays(cut).items()
    }
    return {"times": boundary.times, "variances": boundary.variances, **tables, **cuts}


def read_boundary(arrays: Mapping[str, Array], prefix: str = "") -> dict[str, Any]:
    """The fields of `Boundary` that are arrays."""
    tables = zip(*(arrays[prefix + name] for name in ("lower", "upper", "error")), strict=True)
    return {
        "times": arrays[f"{prefix}times"],
        "variances": arrays[f"{prefix}variances"],
        "regions": tuple(starmap(Region, tables)),
    }
