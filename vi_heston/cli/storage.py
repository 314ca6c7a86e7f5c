"""Where a command keeps its checkpoints and its results."""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from vi_heston.errors import InputError
from vi_heston.io.checkpoint import Checkpoints, fingerprint
from vi_heston.parallel import on_first_rank, world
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
    """Refuses a bad destination before the solve, not after it."""

    def __init__(
        self,
        problem: Problem,
        out: Path | None,
        overwrite: bool,
        resume: bool = False,
        checkpoint: Path | None = None,
        seconds: float | None = None,
        command: str = "price",
    ) -> None:
        self.out, self.overwrite, self.comm = out, overwrite, world()
        if out is not None:
            from vi_heston.io.run_directory import holds_run_of, require_room

            # A kill may have come after the run was saved.
            self.overwrite |= resume and on_first_rank(self.comm, lambda: holds_run_of(out, problem, command))
            on_first_rank(self.comm, lambda: require_room(out, self.overwrite))
        self.checkpoints: Checkpoints | None = None
        if seconds is None or problem.engine.name != "fem":
            if resume:
                raise InputError(
                    f'--resume needs engine "fem": engine "{problem.engine.name}" writes no checkpoints.'
                )
            return
        if not seconds >= 0:
            raise InputError(f"--checkpoint-every {seconds:g} is not allowed: it must be 0 or more seconds.")
        directory = checkpoint or (out / "checkpoint" if out else None)
        if directory is None and not self.comm.bcast(os.access(".", os.W_OK)):
            return
        if checkpoint and checkpoint.exists() and not checkpoint.is_dir():
            raise InputError(f"--checkpoint {checkpoint} is not allowed: it must be a directory.")
        # The default directory is named after the problem, so that going on from it is always right.
        own = Path(f"vi-heston-checkpoint-{command}-{fingerprint(problem)}")
        self.checkpoints = Checkpoints(directory or own, resume=resume or directory is None, seconds=seconds)
        if overwrite and not resume:
            on_first_rank(self.comm, self.checkpoints.discard)
        elif self.checkpoints.resume and any(self.checkpoints.directory.glob("grid-*.json")):
            print(f"Resuming from {self.checkpoints.directory}.", file=sys.stderr)
        elif resume:
            print(
                f"No checkpoint in {self.checkpoints.directory}: starting from the beginning.",
                file=sys.stderr,
            )

    def finish(self, outcome: Any) -> None:
        sys.stdout.flush()
        if self.out is not None:
            from vi_heston.io.saved_run import save

            save(outcome, self.out, overwrite=self.overwrite)
            print(f"Saved in {self.out}.", file=sys.stderr)
        if self.checkpoints:
            on_first_rank(self.comm, self.checkpoints.discard)
