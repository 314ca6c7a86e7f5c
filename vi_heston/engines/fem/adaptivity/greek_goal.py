"""Refinement to `engine.greek_tol`."""

from collections.abc import Collection
from typing import Any

import numpy as np

from vi_heston.engines.run import Estimate
from vi_heston.results import Surface
from vi_heston.results.greeks import greek_scales

_MOST_KEPT = 8


def greek_estimates(surface: Surface, keys: Collection[Any] | None) -> dict[Any, Estimate]:
    """Those with the keys, or else the worst."""
    found: dict[Any, Estimate] = {}
    tolerance = surface.problem.engine.greek_tol or 1.0
    for number, (part, time, spot, variance) in enumerate(surface.requested()):
        values = part.before_withholding(time, spot, variance)
        allowed = tolerance * greek_scales(part.problem, time, variance, values.greeks)
        errors = np.nan_to_num(values.greek_errors / allowed)
        places = (
            np.argsort(errors, axis=None)[-_MOST_KEPT:].tolist()
            if keys is None
            else [place for own, place in keys if own == number]
        )
        # In units of the scale, which beyond the usual size is the value itself.
        usual = greek_scales(part.problem, time, variance, np.zeros(1))
        ratios = np.nan_to_num(np.arcsinh(values.greeks / usual)) / tolerance
        found |= {(number, place): Estimate(ratios.flat[place], errors.flat[place]) for place in places}
    return found
