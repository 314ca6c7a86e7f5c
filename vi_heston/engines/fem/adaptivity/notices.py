"""What the engine tells the user about grids that they did not choose."""

import logging

from vi_heston.engines.fem.adaptivity.refinement import fixed_resolution
from vi_heston.problem import Problem

# Unknowns times steps: some ten seconds on one core.
_LONG_SOLVE = 5_000_000


def implied_cells(problem: Problem) -> tuple[str, ...]:
    """The warning for `steps` without `cells`, whose work grows as the cube. A long solve logs it at once."""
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
