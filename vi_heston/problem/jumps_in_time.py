"""The times at which a user's function jumps, found by sampling it."""

from collections.abc import Callable

import numpy as np
import scipy

from vi_heston.arrays import Array

_SAMPLES = 1001


def jumps_between(function: Callable[[float], Array], start: float, end: float, least: float) -> list[float]:
    """Where one of the function's values jumps by more than `least`. Each time is just before its jump."""
    times, found = np.linspace(start, end, _SAMPLES), []
    changes = np.abs(np.diff([function(time) for time in times], axis=0))
    spikes = changes - 10 * scipy.ndimage.median_filter(changes, (7, 1), mode="mirror")
    for index in np.flatnonzero(spikes.max(axis=1) > least):
        early, late, sample = times[index], times[index + 1], np.argmax(spikes[index])
        before, after = function(early)[sample], function(late)[sample]
        while late - early > 1e-13 * end:
            middle = (early + late) / 2
            value = function(middle)[sample]
            early, late = (middle, late) if abs(value - before) < abs(value - after) else (early, middle)
        if abs(function(late)[sample] - function(early)[sample]) > least:
            found.append(float(early))
    return found
