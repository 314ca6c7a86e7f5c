"""Estimate the errors of the Greeks, which drive the refinement to `engine.greek_tol`."""

from collections.abc import Collection
from typing import Any

import numpy as np

from vi_heston.engines.run import Estimate
from vi_heston.results import Surface
from vi_heston.results.greeks import greek_scales

# Each group of requested points reports this many of its largest errors.
_MAX_ESTIMATES = 8


def greek_estimates(surface: Surface, keys: Collection[Any] | None) -> dict[Any, Estimate]:
    """Return the estimates that `keys` names, or those with the largest errors if it is None.

    A key is the number of a group in `surface.requested()` and a flat index into that group's Greeks. With a Greek
    g and its size at the money s, an estimate is

        value = arcsinh(g / s) / greek_tol,   error = (error of g) / (greek_tol max(|g|, s))
    """
    found: dict[Any, Estimate] = {}
    tolerance = surface.problem.engine.greek_tol or 1.0
    for number, (part, time, spot, variance) in enumerate(surface.requested()):
        values = part.solved_values(time, spot, variance)
        allowed = tolerance * greek_scales(part.problem, time, variance, values.greeks)
        errors = np.nan_to_num(values.greek_errors / allowed)
        places = (
            np.argsort(errors, axis=None)[-_MAX_ESTIMATES:].tolist()
            if keys is None
            else [place for group, place in keys if group == number]
        )
        # The arcsinh makes a change absolute below the size at the money, and relative above it.
        at_the_money = greek_scales(part.problem, time, variance, np.zeros(1))
        ratios = np.nan_to_num(np.arcsinh(values.greeks / at_the_money)) / tolerance
        found |= {(number, place): Estimate(ratios.flat[place], errors.flat[place]) for place in places}
    return found
