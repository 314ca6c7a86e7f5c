"""How many time steps keep a scheme's bias well inside the half-width, and where they fall."""

from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Barrier, Model
from vi_heston.problem.tails import core_spread

DEFAULT_PATHS = 100_000


def advised_steps(
    model: Model, variance: float, horizon: float, paths: int, scheme: str, barrier: Barrier | None = None
) -> int:
    """The bias falls as h^2 (Alfonsi) or h (hybrid), and has to keep up with 1 / sqrt(paths)."""
    roughness = model.sigma * horizon / core_spread(model, variance, horizon)
    steps = max(32, 8 * roughness, 4 * model.kappa * horizon)
    order = 2 if scheme == "alfonsi" else 1
    if scheme == "hybrid":
        steps *= 8
    return int(np.ceil(steps * max(paths / DEFAULT_PATHS, 1) ** (0.5 / order)))


def divide(dates: Array, steps: int) -> tuple[Array, Array]:
    """Times that cut each gap between the dates evenly, none longer than one of `steps` equal steps.

    Also the place of each date among them.
    """
    counts = np.maximum(np.ceil(steps * np.diff(dates) / (dates[-1] - dates[0]) - 1e-6), 1).astype(int)
    pieces = (
        np.linspace(*gap, count, endpoint=False) for gap, count in zip(pairwise(dates), counts, strict=True)
    )
    return np.concatenate([*pieces, dates[-1:]]), np.concatenate([[0], np.cumsum(counts)])
