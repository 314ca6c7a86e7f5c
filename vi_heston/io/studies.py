"""Batches and sweeps, from the user's input to their folders. `analysis/studies/` does the work."""

import os
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from vi_heston.analysis.studies.batch import Batch, run_batch
from vi_heston.analysis.studies.sweep import Sweep, plan, run_sweep
from vi_heston.engines.run import Progress, silent
from vi_heston.errors import InputError
from vi_heston.io.input.aliases import require_known
from vi_heston.io.input.batch_file import read_batch
from vi_heston.io.input.text_values import clean_changes
from vi_heston.io.input.variations import clean_vary
from vi_heston.io.storage.batch_folder import BatchFolder
from vi_heston.io.storage.sweep_folder import SweepFolder
from vi_heston.parallel import Comm, on_first_rank, world
from vi_heston.problem import Problem


def batch(
    path: str | os.PathLike[str],
    *,
    changes: Mapping[str, Any] | None = None,
    keep: Collection[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Batch:
    """Price each row of a CSV file. A row that cannot be priced is listed in `failures`, and raises nothing.

    `changes` sets dotted keys for all rows. `keep` names columns to copy unread, whatever they seem to hold.
    With `out`, each solve is stored as it finishes, and a rerun after an interruption skips those.
    Every rank of `comm` must call this, and each gets all rows.
    """
    comm = world() if comm is None else comm
    cleaned = clean_changes(changes)
    require_known(cleaned)
    read = partial(
        read_batch, Path(path), cleaned, [keep] if isinstance(keep, str) else keep, progress or silent
    )
    if out is None:
        return run_batch(read, cleaned, None, comm, progress or silent)
    folder = BatchFolder(Path(out))
    with folder.held(comm):
        on_first_rank(comm, lambda: folder.require_room_for(Path(path), overwrite))
        result = run_batch(read, cleaned, folder, comm, progress or silent)
        on_first_rank(comm, lambda: folder.write(result, overwrite))
    return result


def sweep(
    problem: Problem,
    vary: Mapping[str, Iterable[Any]],
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Solve the problem for every combination of the values in `vary`, as in {"model.rho": [-0.5, 0]}.

    A case that cannot be solved is listed in `failures`, and raises nothing. With `out`, each case is
    stored as it finishes, and a rerun skips those unless `overwrite` starts it afresh.
    Every rank of `comm` must call this; each gets all rows.
    """
    comm = world() if comm is None else comm
    cleaned = clean_vary(vary, problem)
    cases = plan(problem, cleaned)
    if out is None:
        return run_sweep(problem, cleaned, cases, None, comm, progress or silent)
    if problem.option.has_code or problem.model.is_code:
        raise InputError(
            "a sweep with a Python function as option.payoff, or with a class as the model, cannot be stored, since "
            "a rerun could not tell whether the code is the same. Leave `out` out, and `save` the result."
        )
    folder = SweepFolder(Path(out), problem, cleaned)
    with folder.held(comm):
        on_first_rank(comm, lambda: folder.begin(overwrite))
        result = run_sweep(problem, cleaned, cases, folder, comm, progress or silent)
        on_first_rank(comm, lambda: folder.finish(result))
    return result
