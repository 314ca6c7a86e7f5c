"""This module takes batches, sweeps and searches from the user's input to their folders."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from vi_heston.analysis.studies.batch import Batch, run_batch
from vi_heston.analysis.studies.search import Search, claims_for, run_search
from vi_heston.analysis.studies.sweep import Sweep, plan, run_sweep
from vi_heston.engines import make_run
from vi_heston.engines.run import Progress
from vi_heston.errors import InputError
from vi_heston.io.input.aliases import require_known
from vi_heston.io.input.batch_file import read_batch
from vi_heston.io.input.text_values import clean_changes
from vi_heston.io.input.variations import clean_vary
from vi_heston.io.storage.batch_folder import BatchFolder
from vi_heston.io.storage.search_folder import SearchFolder
from vi_heston.io.storage.sweep_folder import SweepFolder
from vi_heston.parallel import Comm, on_first_rank
from vi_heston.problem import Problem


def batch(
    path: Any,
    *,
    changes: Mapping[str, Any] | None = None,
    keep: Collection[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Batch:
    """Price each row of a table. A row that cannot be priced is listed in `failures`, and raises nothing.

    Args:
        path: A CSV or .xlsx file, or a pandas data frame.
        changes: Dotted keys to set for all rows.
        keep: Columns to copy unread, whatever they seem to hold.
        out: A directory. Each solve is stored as it finishes, and a rerun after an interruption skips those.
        overwrite: Replace what an earlier call stored there.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.

    Example:
        ```python
        print(vi_heston.batch("book.csv", changes={"engine.tol": 1e-4}).to_frame())
        ```
    """
    run = make_run(comm, progress)
    comm = run.comm
    progress = run.progress
    cleaned = clean_changes(changes)
    require_known(cleaned)
    read = partial(read_batch, path, cleaned, [keep] if isinstance(keep, str) else keep, progress)
    if out is None:
        return run_batch(read, cleaned, None, comm, progress)
    folder = BatchFolder(Path(out))
    with folder.held(comm):
        on_first_rank(
            comm,
            lambda: folder.require_room_for(path if isinstance(path, str | os.PathLike) else "", overwrite),
        )
        result = run_batch(read, cleaned, folder, comm, progress)
        on_first_rank(comm, lambda: folder.write(result, overwrite))
    return result


def sweep(
    problem: Problem,
    vary: Mapping[str, Iterable[Any]],
    *,
    boundary: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Solve for every combination of some values. A case that fails is listed in `failures`, and raises nothing.

    Args:
        problem: What `load` or `Problem` made.
        vary: The values for each dotted key. The last key varies fastest.
        boundary: Find exercise boundaries, and not prices.
        out: A directory. Each case is stored as it finishes, and a rerun skips those.
        overwrite: Start afresh.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.

    Example:
        ```python
        print(vi_heston.sweep(problem, {"model.rho": [-0.5, 0]}).to_xarray().price)
        ```
    """
    run = make_run(comm, progress)
    comm = run.comm
    progress = run.progress
    cleaned = clean_vary(vary, problem)
    cases = plan(problem, cleaned)
    if out is None:
        return run_sweep(problem, cleaned, cases, boundary, None, comm, progress)
    if problem.option.has_code or problem.model.is_code:
        raise InputError(
            "a sweep with a Python function as option.payoff, or with a class as the model, cannot be stored, since "
            "a rerun could not tell whether the code is the same. Leave `out` out, and `save` the result."
        )
    folder = SweepFolder(Path(out), problem, cleaned, boundary)
    with folder.held(comm):
        on_first_rank(comm, lambda: folder.begin(overwrite))
        result = run_sweep(problem, cleaned, cases, boundary, folder, comm, progress)
        on_first_rank(comm, lambda: folder.finish(result))
    return result


def search(
    problem: Problem,
    vary: Mapping[str, Iterable[Any]],
    *,
    claims: Iterable[str] | str = (),
    theorems: bool = True,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Search:
    """Run `verify` on every combination of some values, in search of counterexamples.

    Args:
        problem: What `load` or `Problem` made.
        vary: The values for each dotted key, as for `sweep`.
        claims: Inequalities, as for `verify`.
        theorems: Whether to check the thesis's theorems too.
        out: A directory for the checks, and for a problem file of each counterexample.
        overwrite: Replace what an earlier call stored there.
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.
        progress: Called with a stage's name, the steps done and the steps in all. A notebook shows a bar by
            default.

    Example:
        ```python
        found = vi_heston.search(problem, {"model.rho": [-0.5, 0.5]}, claims="u_sy >= 0", theorems=False)
        print(found.counterexamples[0].problem)
        ```
    """
    run = make_run(comm, progress)
    cleaned = clean_vary(vary, problem)
    cases = plan(problem, cleaned)
    parsed = claims_for(problem, cases, claims, theorems)
    if out is None:
        return run_search(problem, cleaned, cases, parsed, theorems, run)
    folder = SearchFolder(Path(out))
    with folder.held(run.comm):
        on_first_rank(run.comm, lambda: folder.require_room_for_search(overwrite))
        found = run_search(problem, cleaned, cases, parsed, theorems, run)
        # A problem with code in it could not be sent to the other ranks.
        checked, warnings = on_first_rank(
            run.comm, lambda: attrgetter("cases", "warnings")(folder.write(found, overwrite))
        )
    return replace(found, cases=checked, warnings=warnings)
