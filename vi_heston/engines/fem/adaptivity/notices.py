"""Compose the warnings that the finite-element engine returns with the prices."""

import logging

from vi_heston.engines.fem.adaptivity.refinement import fixed_resolution
from vi_heston.problem import Problem

# A solve is long above this many unknowns times steps, which take about ten seconds on one core.
_LONG_SOLVE = 5_000_000
# Above this absolute correlation, a barrier or a step can leave a sharp front in the price.
_NEARLY_PERFECT_CORRELATION = 0.98


def sharp_front(problem: Problem) -> tuple[str, ...]:
    """Return a warning if a barrier or a step in the payoff leaves a sharp front in the price.

    With a nearly perfect correlation and a variance that reaches 0, the variance bounds the spot. The price jumps
    where that bound meets the barrier or the step.
    """
    option = problem.option
    scales = problem.scales
    has_level = option.barrier or (option.payoff_table and len(option.payoff_table.steps[0]))
    if not (has_level and abs(scales.correlation) > _NEARLY_PERFECT_CORRELATION and scales.feller_ratio < 1):
        return ()
    return (
        "with a correlation so near 1 and a variance that reaches 0, a barrier or a step leaves a front in the "
        'price, beside which the error may be several times its bar. Check the price with engine "mc".',
    )


def implied_cells(problem: Problem) -> tuple[str, ...]:
    """Return a warning if `engine.steps` is set without `engine.cells`.

    The work then grows as the cube of the steps. For a long solve the warning is also logged at once.
    """
    engine = problem.engine
    if not engine.steps or engine.cells or engine.mesh:
        return ()
    grid = fixed_resolution(problem)
    warning = (
        f"engine.steps = {engine.steps} without engine.cells picks {grid.x.cells} x {grid.y.cells} cells, in "
        "proportion. Set engine.cells = [nx, ny] to choose them, or leave out engine.steps to let engine.tol choose."
    )
    if grid.unknowns * engine.steps > _LONG_SOLVE:
        logging.getLogger(__name__).info(warning)
    return (warning,)
