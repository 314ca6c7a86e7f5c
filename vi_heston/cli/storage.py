"""This module manages the directories in which a command keeps its checkpoints and its results."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vi_heston.cli.full_disk import output_failure
from vi_heston.errors import InputError
from vi_heston.parallel import on_first_rank, world

if TYPE_CHECKING:
    from vi_heston.io.storage.checkpoint import Checkpoints
    from vi_heston.io.storage.run_directory import RunDirectory
    from vi_heston.problem import Problem

ResumeOption = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint, if there is one.")]
CheckpointOption = Annotated[
    Path | None,
    typer.Option("--checkpoint", metavar="DIR", help="Keep checkpoints here, not in the --out directory."),
]
IntervalOption = Annotated[
    float, typer.Option("--checkpoint-every", metavar="SECONDS", help="Time between checkpoints.")
]


class Storage:
    """The storage refuses a bad destination before the solve, and locks a good one until the command ends."""

    def __init__(self, problem: "Problem", command: str, held: ExitStack) -> None:
        self._problem = problem
        self._command = command
        self._held = held
        self._comm = world()
        self._folder: RunDirectory | None = None
        self._overwrite = False
        self.checkpoints: Checkpoints | None = None

    def _claim_results(self, out: Path, overwrite: bool, resume: bool) -> None:
        from vi_heston.io.storage.run_directory import RunDirectory

        self._folder = folder = RunDirectory(out)
        problem = self._problem
        command = self._command
        comm = self._comm
        self._held.enter_context(folder.held(comm))
        # The earlier command may have been killed after it saved this run, so resuming may replace it.
        self._overwrite = overwrite or (
            resume and on_first_rank(comm, lambda: folder.holds_run_of(problem, command))
        )
        on_first_rank(comm, lambda: folder.require_room_for(problem, command, self._overwrite))

    def _claim_checkpoints(
        self, directory: Path | None, overwrite: bool, resume: bool, seconds: float
    ) -> None:
        from vi_heston.io.storage.checkpoint import Checkpoints
        from vi_heston.io.storage.identity import fingerprint
        from vi_heston.io.storage.lock import InUse

        if not seconds >= 0:
            raise InputError(f"--checkpoint-every {seconds:g} is not allowed: it must be 0 or more seconds.")
        # The default directory is named after the problem, so it is always right to resume from it.
        own = Path(f"vi-heston-checkpoint-{self._command}-{fingerprint(self._problem)}")
        checkpoints = Checkpoints(directory or own, resume=resume or directory is None, seconds=seconds)
        try:
            self._held.enter_context(checkpoints._lock.held_by(self._comm))
        except InUse as error:
            if directory or resume:
                raise InUse(f"{error} --checkpoint DIR names one.") from None
            # Nobody asked for this directory, so the second command leaves it to the first.
            print(
                f"note: {own} is in use by another command, so this one keeps no checkpoint.", file=sys.stderr
            )
            return
        except InputError:
            if directory:
                raise
            return  # A working directory that cannot be written is no reason to refuse a price.
        self.checkpoints = checkpoints
        if overwrite and not resume:
            on_first_rank(self._comm, checkpoints.discard)
        elif checkpoints.resume and any(checkpoints.directory.glob("grid-*.json")):
            print(f"Resuming from {checkpoints.directory}.", file=sys.stderr)
        elif resume:
            print(f"No checkpoint in {checkpoints.directory}: starting from the beginning.", file=sys.stderr)

    def finish(self, outcome: Any) -> None:
        """Save the outcome if there is a folder, and discard the checkpoints once it is printed or saved."""
        is_printed = self._comm.bcast(output_failure() is None)
        if self._folder:
            from vi_heston.io.storage.saved_run import save_run

            save_run(outcome, self._folder, self._overwrite, self._comm)
            print(f"Saved in {self._folder.directory}.", file=sys.stderr)
        if self.checkpoints and (is_printed or self._folder):
            on_first_rank(self._comm, self.checkpoints.discard)


@contextmanager
def claim(
    problem: "Problem",
    command: str,
    out: Path | None,
    overwrite: bool,
    resume: bool = False,
    checkpoint: Path | None = None,
    seconds: float | None = None,
) -> Iterator[Storage]:
    """Lock the command's directories and yield its storage. Without `seconds`, no checkpoints are written."""
    if resume and problem.engine.name != "fem":
        raise InputError(
            f'--resume needs engine "fem": engine "{problem.engine.name}" writes no checkpoints.'
        )
    with ExitStack() as held:
        storage = Storage(problem, command, held)
        if out is not None:
            storage._claim_results(out, overwrite, resume)
        if seconds is not None and problem.engine.name == "fem":
            if checkpoint and checkpoint.exists() and not checkpoint.is_dir():
                raise InputError(f"--checkpoint {checkpoint} is not allowed: it must be a directory.")
            storage._claim_checkpoints(checkpoint or (out and out / "checkpoint"), overwrite, resume, seconds)
        yield storage
