"""This package holds the engines. Each is imported when first used, so that none needs another's libraries."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

from vi_heston.engines.fem import start_petsc
from vi_heston.engines.notebook import default_progress
from vi_heston.engines.run import Goal, Progress, Run, Store, silent
from vi_heston.engines.seen_from import needs_other_curves, solve_each, with_volatilities
from vi_heston.engines.support import require_support
from vi_heston.errors import InputError, cannot_start, invalid
from vi_heston.parallel import Comm, world
from vi_heston.problem import Problem
from vi_heston.problem.parameters import shifts_of
from vi_heston.problem.soundness import check_model
from vi_heston.problem.unit_warnings import unit_warnings
from vi_heston.results import Result

_DIFFERENTIATED = ("fem", "fourier")


@contextmanager
def importing(engine: str) -> Iterator[None]:
    """Guard the first import of an engine's code, and report a missing library as a failure to start."""
    try:
        if engine == "fem":
            start_petsc()
        yield
    except ImportError as error:
        raise cannot_start(engine, error) from error


def _solver(engine: str, goal: Goal) -> Callable[[Problem, Run], Result]:
    with importing(engine):
        if engine == "fem":
            from vi_heston.engines.fem import solve as fem

            return partial(fem.solve, goal=goal)
        if engine == "tree":
            from vi_heston.engines.hybrid import tree

            return tree.solve
        if engine == "mc":
            from vi_heston.engines.hybrid import mc

            return mc.solve
        from vi_heston.engines import fourier

        return partial(fourier.solve, shifts=goal.shifts)


def make_run(comm: Comm | None, progress: Progress | None, checkpoints: Store | None = None) -> Run:
    """Return a `Run`, with defaults for what is not given.

    A call with a communicator may be one of many, so it gets no progress bar of its own in a notebook.
    """
    return Run(
        world() if comm is None else comm,
        progress or (default_progress() if comm is None else silent),
        checkpoints,
    )


def run_engine(problem: Problem, run: Run, goal: Goal | None = None) -> Result:
    """Check the problem, solve it with its engine, and add the implied volatilities, statistics and warnings."""
    require_support(problem)
    of_model, facts = check_model(problem)
    solver = _solver(problem.engine.name, goal or Goal())
    start = time.perf_counter()
    is_watched = run.checkpoints is not None and problem.engine.name == "fem"
    with run.checkpoints.watching(problem, run.comm) if run.checkpoints and is_watched else nullcontext():
        if needs_other_curves(problem) and problem.engine.name != "fem":
            result = solve_each(problem, lambda own: solver(own, run))
        else:
            result = solver(problem, run)
    seconds = run.comm.bcast(time.perf_counter() - start)
    ignored = tuple(
        f'engine.{key} is ignored: engine "{problem.engine.name}" has no such setting.'
        for key in problem.engine.unused_settings
    )
    return replace(
        result,
        points=tuple(with_volatilities(problem, result.points)),
        stats={"seconds": seconds, "ranks": run.comm.size, **result.stats, **facts},
        warnings=(*of_model, *unit_warnings(problem), *ignored, *result.warnings),
    )


def solve(
    problem: Problem,
    *,
    comm: Comm | None = None,
    progress: Progress | None = None,
    checkpoints: Store | None = None,
    sensitivities: bool = False,
) -> Result:
    """Compute prices, Greeks and their error bars at the problem's points, with its engine.

    Args:
        problem: What `load` or `Problem` made.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.
        checkpoints: Where a finite-element solve stores its state as it goes.
        sensitivities: Also give each price's derivatives in the model's numbers.

    Example:
        ```python
        result = vi_heston.solve(problem)
        print(result.points[0].price, result.at(97, 0.04).delta)
        ```
    """
    if sensitivities and problem.engine.name not in _DIFFERENTIATED:
        raise invalid("engine.name", problem.engine.name, '"fem" or "fourier" for sensitivities')
    factor = problem.second_factor
    if sensitivities and factor and problem.model.is_code:
        raise InputError(
            f"there are no sensitivities with {factor.source}, but each point has its factor's delta."
        )
    if sensitivities and factor and (problem.engine.name == "fem" or needs_other_curves(problem)):
        raise InputError(
            f'with {factor.source}, only engine "fourier" has sensitivities, and only today at the curve\'s rate.'
        )
    goal = Goal(shifts=shifts_of(problem)) if sensitivities else None
    return run_engine(problem, make_run(comm, progress, checkpoints), goal)
