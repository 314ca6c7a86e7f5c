"""The engines. Each is imported when it is first used, so that none needs another's libraries."""

import importlib
import time
from contextlib import nullcontext
from dataclasses import replace
from types import ModuleType
from typing import Any

from vi_heston.engines.implied import with_implied_volatilities
from vi_heston.engines.run import Progress, Run, Store, silent
from vi_heston.engines.support import require_support
from vi_heston.errors import SolveError
from vi_heston.parallel import Comm, world
from vi_heston.problem import Problem
from vi_heston.problem.slips import unit_slips
from vi_heston.results import Result

_MODULES = {"fem": "fem", "tree": "hybrid.tree", "mc": "hybrid.mc", "fourier": "fourier"}


def load_engine(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"vi_heston.engines.{_MODULES.get(name, name)}")
    except ImportError as error:
        engine = name.partition(".")[0]
        raise SolveError(f'engine "{engine}" cannot start: {error}. Run `vi-heston doctor`.') from error


def make_run(comm: Comm | None, progress: Progress | None, checkpoints: Store | None = None) -> Run:
    return Run(world() if comm is None else comm, progress or silent, checkpoints)


def run_engine(problem: Problem, run: Run, **options: Any) -> Result:
    require_support(problem)
    engine = load_engine(problem.engine.name)
    start = time.perf_counter()
    is_watched = run.checkpoints is not None and problem.engine.name == "fem"
    with run.checkpoints._watching(problem, run.comm) if run.checkpoints and is_watched else nullcontext():
        result: Result = engine.solve(problem, run, **options)
    seconds = run.comm.bcast(time.perf_counter() - start)
    ignored = tuple(
        f'engine.{key} is ignored: engine "{problem.engine.name}" has no such setting.'
        for key in problem.engine._unused
    )
    return replace(
        result,
        points=with_implied_volatilities(problem, result.points),
        stats={"seconds": seconds, "ranks": run.comm.size, **result.stats},
        warnings=(*unit_slips(problem), *ignored, *result.warnings),
    )


def solve(
    problem: Problem,
    *,
    comm: Comm | None = None,
    progress: Progress | None = None,
    checkpoints: Store | None = None,
) -> Result:
    """Price the problem with its engine.

    Every rank of `comm` (by default all ranks) must call this, and each gets the whole result.
    `progress` is called with a stage's name, the steps done and the steps in all.
    With `checkpoints`, a finite-element solve stores its state as it goes.
    """
    return run_engine(problem, make_run(comm, progress, checkpoints))
