"""This module decides how a command runs under a launcher such as mpirun.

MPI starts only once a command needs it, so the help always works.
"""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any

from vi_heston.cli import streams
from vi_heston.launcher import TASK_FARM, is_first_process
from vi_heston.parallel import world

type Command = Callable[..., None]


def on_all_ranks(command: Command) -> Command:
    """Wrap a command so that every rank runs it and only the first prints."""

    @wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        streams.speak_only_if(world().rank == 0)
        command(*args, **kwargs)

    return run


def on_one_process(command: Command) -> Command:
    """Wrap a command that has no work to share, so that only the first process of any launcher runs it."""

    @wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        if is_first_process():
            os.environ[TASK_FARM] = "1"
            command(*args, **kwargs)

    return run
