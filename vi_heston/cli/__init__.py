"""The `vi-heston` command."""

import os
import sys
import traceback

from vi_heston.errors import InputError, SolveError


def _fail(message: object, status: int) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    # BLAS would start a thread for each core on every rank, and gains nothing here.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from vi_heston.cli.app import app
    from vi_heston.parallel import world

    comm = None
    try:
        comm = world()
        if comm.rank > 0:
            sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        app(prog_name="vi-heston")
    except InputError as error:
        _fail(error, 2)
    except SolveError as error:
        _fail(error, 1)
    except Exception as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # numba wraps a Ctrl-C that comes during a kernel.
            print("error: stopped by SIGINT.", file=sys.stderr)
        elif isinstance(error, MemoryError):
            print("error: out of memory. Use a smaller grid, or more hosts.", file=sys.__stderr__)
        else:
            traceback.print_exc(file=sys.__stderr__)
        # The other ranks may be waiting for this one.
        if comm is not None and comm.size > 1:
            comm.Abort(1)
        sys.exit(1)
