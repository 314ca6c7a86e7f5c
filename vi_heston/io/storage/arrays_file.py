"""This module stores surfaces and boundaries as NumPy archives. The arrays' names are part of a saved run's format."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from vi_heston.arrays import Array
from vi_heston.engines.fem.adaptivity.error_estimate import ErrorEstimate, Truncation
from vi_heston.problem import Problem
from vi_heston.results import Field, Surface
from vi_heston.results.boundary import Boundary, Region
from vi_heston.results.field import Axis
from vi_heston.results.shards import Shard

_AXES = ("spots", "variances", "times")
_SERIES = ("values", "theta", "contact")
# The planes of a second factor are stored under this name.
_PLANES = "offsets"
_TRUNCATION = ("spots", "spot_error", "variances", "variance_error")


def surface_shards(surface: Surface) -> dict[str, Shard]:
    """Return the grids of a large surface, by the prefix of their arrays' names."""
    layers = {"": surface, "knocked_in_": surface.knocked_in}
    return {
        f"{prefix}grid{level}_": shard
        for prefix, layer in layers.items()
        for level, shard in enumerate(layer.shards if layer else ())
    }


def surface_arrays(surface: Surface, prefix: str = "") -> dict[str, Any]:
    """Return all of a surface's arrays by name, except the series of `surface_shards`."""
    assert isinstance(surface.estimate, ErrorEstimate)
    arrays: dict[str, Any] = {
        "spot_range": surface.spot_range,
        "variance_range": surface.variance_range,
        "extrapolate": surface.extrapolate,
        "solver_error": surface.estimate.solver_error,
        **{f"truncation_{name}": getattr(surface.estimate.truncation, name) for name in _TRUNCATION},
    }
    grids: list[Shard | Field] = [*(surface.shards or surface.whole_fields or surface.fields)]
    for level, grid in enumerate(grids):
        names = _AXES if surface.shards else (*_AXES, *_SERIES)
        arrays |= {f"grid{level}_{name}": getattr(grid, name) for name in names}
        if grid.second:
            arrays[f"grid{level}_{_PLANES}"] = grid.second.nodes
    fine = surface.fields[0]
    option = surface.problem.option
    if fine.cell_sizes is not None:
        arrays["grid0_cell_sizes"] = fine.cell_sizes
    if surface.reference:
        arrays |= surface_arrays(surface.reference, "reference_")
    if surface.knocked_in:
        arrays |= surface_arrays(surface.knocked_in, "knocked_in_")
    if option.has_code and not surface.knocked_in:
        arrays["payoff_times"] = np.unique([*fine.times, option.maturity])
        if surface.shards:
            arrays |= {"payoff_spots": fine.spots, "payoff_variances": fine.variances}
        arrays["payoff"] = [
            option.payoff_at(time, fine.spots, fine.variances[:, None]) for time in arrays["payoff_times"]
        ]
    return {prefix + name: value for name, value in arrays.items()}


def read_surface(problem: Problem, arrays: Mapping[str, Array], prefix: str = "") -> Surface:
    """Rebuild a surface. One that is large is evaluated window by window, so its arrays may be mapped files."""

    def field(grid: str) -> Field:
        planes = arrays.get(grid + _PLANES)
        return Field(
            **{name: arrays[grid + name] for name in (*_AXES, *_SERIES)},
            cell_sizes=arrays.get(f"{grid}cell_sizes"),
            second=None if planes is None else Axis(problem.axes[2], planes),
            cut=None,
        )

    fields = [field(f"{prefix}grid{level}_") for level in range(3) if f"{prefix}grid{level}_spots" in arrays]
    truncation = Truncation(*(arrays[f"{prefix}truncation_{name}"] for name in _TRUNCATION))
    surface = Surface(
        problem,
        (),
        tuple(arrays[f"{prefix}spot_range"].tolist()),
        tuple(arrays[f"{prefix}variance_range"].tolist()),
        bool(arrays[f"{prefix}extrapolate"]),
        ErrorEstimate(truncation, float(arrays[f"{prefix}solver_error"])),
        read_surface(problem, arrays, "reference_") if f"{prefix}reference_spot_range" in arrays else None,
        read_surface(problem.knocked_in, arrays, "knocked_in_") if problem.option.knock_in else None,
    )
    if isinstance(fields[0].values, np.memmap):
        surface = replace(surface, shards=tuple(map(Shard.of, fields)))
    return surface.with_fields(fields)


def stored_payoff(name: str, arrays: Mapping[str, Array]) -> Callable[..., Array]:
    """Return a payoff function that interpolates the stored values on the mesh, since code is never stored."""

    prefix = "knocked_in_" if "knocked_in_payoff" in arrays else ""

    def payoff(time: float, spot: Array, variance: Array) -> Array:
        if f"{prefix}payoff" not in arrays:
            raise ValueError("a saved run does not hold the function itself; pass it again as option.payoff")
        grid = prefix + ("payoff_" if f"{prefix}payoff_spots" in arrays else "grid0_")
        axes = [arrays[f"{prefix}payoff_times"], arrays[f"{grid}variances"], arrays[f"{grid}spots"]]
        table = RegularGridInterpolator(axes, arrays[f"{prefix}payoff"], bounds_error=False, fill_value=None)
        return table(np.stack(np.broadcast_arrays(time, variance, spot), axis=-1)).reshape(np.shape(spot))

    payoff.__name__ = name
    return payoff


def boundary_arrays(boundary: Boundary) -> dict[str, Any]:
    """Return a boundary's arrays by name, with those of its cuts along a second factor."""
    shape = (-1, len(boundary.times), len(boundary.variances))
    tables = {
        name: np.reshape([getattr(r, name) for r in boundary.regions], shape)
        for name in ("lower", "upper", "error")
    }
    cuts = {
        f"rate{n}_{name}": array
        for n, cut in enumerate(boundary.cuts)
        for name, array in boundary_arrays(cut).items()
    }
    return {"times": boundary.times, "variances": boundary.variances, **tables, **cuts}


def read_boundary(arrays: Mapping[str, Array], prefix: str = "") -> dict[str, Any]:
    """Return the fields of `Boundary` that are stored as arrays."""
    tables = zip(*(arrays[prefix + name] for name in ("lower", "upper", "error")), strict=True)
    return {
        "times": arrays[f"{prefix}times"],
        "variances": arrays[f"{prefix}variances"],
        "regions": tuple(starmap(Region, tables)),
    }
