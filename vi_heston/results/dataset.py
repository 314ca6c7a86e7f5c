"""A surface as an xarray dataset."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vi_heston.arrays import Array


def surface_dataset(surface: Any, spots: ArrayLike | None, variances: ArrayLike | None) -> Any:
    """Evaluate a `Surface` at each kept time and requested factor, on the given lines or else on its own."""
    import xarray

    def lines(given: ArrayLike | None, own: Array, ends: tuple[float, float]) -> Array:
        return own[(own >= ends[0]) & (own <= ends[1])] if given is None else np.atleast_1d(given)

    fine, factor = surface.live.fields[0], surface.problem.second_factor
    name, listed = (factor.name, factor.requested) if factor else ("factor", ())
    spot, variance = (
        lines(spots, fine.spots, surface.spot_range),
        lines(variances, fine.variances, surface.variance_range),
    )
    values = [
        [vars(cut.evaluate(spot, variance[:, None], t)) for t in surface.times]
        for cut in surface.requested_cuts
    ]
    axes = {name: list(listed or [np.nan]), "time": surface.times, "variance": variance, "spot": spot}
    tables = {key: (list(axes), [[frame[key] for frame in cut] for cut in values]) for key in values[0][0]}
    dataset = xarray.Dataset(tables, axes)
    return dataset if listed else dataset.squeeze(name, drop=True)
