"""Standard output and error that outlast a full disk: the ranks stay in step, and results are still saved."""

import errno
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from vi_heston.errors import InputError


class _PatientFile(io.FileIO):
    """Keeps its first failure for later, and drops what follows."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            if self.failure is None:
                return super().write(data)
        except OSError as error:
            self.failure = error
        return len(data)


def patient(stream: TextIO, descriptor: int) -> TextIO:
    """A stream like this one on the descriptor, which raises no error of writing."""
    file = io.BufferedWriter(_PatientFile(descriptor, "w", closefd=False))
    is_prompt = bool(stream.line_buffering or getattr(stream, "write_through", False))
    return io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=is_prompt)


def output_failure() -> OSError | None:
    """Why some of what was printed is lost."""
    if sys.stdout is None:
        return None
    sys.stdout.flush()
    return getattr(getattr(getattr(sys.stdout, "buffer", None), "raw", None), "failure", None)


@contextmanager
def reporting_lost_output() -> Iterator[None]:
    """Report lost output when the command has done the rest of its work."""
    try:
        yield
    except SystemExit:
        if (failure := output_failure()) is None:
            raise
        if failure.errno == errno.EPIPE:  # The reader, such as `head`, has all that it wants.
            sys.exit(1)
        raise InputError(f"standard output cannot be written: {failure.strerror}.") from None
