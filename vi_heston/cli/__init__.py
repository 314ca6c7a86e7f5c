"""This package is the `vi-heston` command.

Each subcommand imports what it needs only when it runs, so that the help appears at once.
"""

import atexit
import gc
import os
import sys
import traceback

from vi_heston.cli import streams
from vi_heston.cli.full_disk import reporting_lost_output
from vi_heston.errors import InputError, SolveError
from vi_heston.launcher import is_first_process, is_task_farm
from vi_heston.memory import OUT_OF_MEMORY_ADVICE


def _fail(message: object, status: int) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def _abort() -> None:
    """Exit after a failure on this rank alone, and abort the other ranks, which may be waiting for it."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1 and not is_task_farm():
        mpi.COMM_WORLD.Abort(1)
    sys.exit(1)


def main() -> None:
    # BLAS would start a thread for each core on every rank, and gains nothing here.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and little garbage, so collecting less often saves a tenth of a short command's
    # time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    streams.reserve_stdout()
    streams.speak_only_if(is_first_process())
    streams.show_notes()
    try:
        from vi_heston.cli.app import app

        with reporting_lost_output():
            app(prog_name="vi-heston")
    except MemoryError as error:
        message = error if isinstance(error, SolveError) else f"out of memory. {OUT_OF_MEMORY_ADVICE}"
        print(f"error: {message}", file=sys.__stderr__, flush=True)
        _abort()
    except InputError as error:
        _fail(error, 2)
    except SolveError as error:
        _fail(error, 1)
    except Exception as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # numba wraps a Ctrl-C that comes during a kernel.
            print("error: stopped by SIGINT.", file=sys.stderr)
        else:
            traceback.print_exc(file=sys.__stderr__)
        _abort()
