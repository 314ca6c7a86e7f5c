"""The engines. Each is imported when it is first used, so that none needs another's libraries."""

import importlib
import time
from dataclasses import replace
from types import ModuleType

from vi_heston.engines.run import Progress, Run, silent
from vi_heston.engines.support import require_support
from vi_heston.errors import SolveError
from vi_heston.parallel import Comm, world
from vi_heston.problem import Problem
from vi_heston.results import Result

_MODULES = {"fem": "fem", "tree": "hybrid.tree", "mc": "hybrid.mc", "fourier": "fourier"}


def load_engine(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"vi_heston.engines.{_MODULES[name]}")
    except ImportError as error:
        raise SolveError(f'engine "{name}" cannot start: {error}. Run `vi-heston doctor`.') from error


def run_engine(problem: Problem, run: Run) -> Result:
    require_support(problem)
    engine = load_engine(problem.engine.name)
    start = time.perf_counter()
    result: Result = engine.solve(problem, run)
    seconds = run.comm.bcast(time.perf_counter() - start)
    ignored = tuple(
        f'engine.{key} is ignored: engine "{problem.engine.name}" has no such setting.'
        for key in problem.engine._unused
    )
    stats = {"seconds": seconds, "ranks": run.comm.size, **result.stats}
    return replace(result, stats=stats, warnings=ignored + result.warnings)


def solve(problem: Problem, *, comm: Comm | None = None, progress: Progress | None = None) -> Result:
    """Price the problem with its engine.

    Every rank of `comm` (by default all ranks) must call this, and each gets the whole result.
    `progress` is called with a stage's name, the steps done and the steps in all.
    """
    return run_engine(problem, Run(world() if comm is None else comm, progress or silent))
