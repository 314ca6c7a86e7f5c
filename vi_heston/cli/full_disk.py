"""This module defers write errors on standard output and standard error, such as those of a full disk.

The ranks then stay in step, and the results are still saved.
"""

import errno
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from vi_heston.errors import InputError


class _DeferredErrorFile(io.FileIO):
    """This file records its first write error instead of raising it, and drops all later writes."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            if self.failure is None:
                return super().write(data)
        except OSError as error:
            self.failure = error
        return len(data)


def deferring_errors(stream: TextIO, descriptor: int) -> TextIO:
    """Return a stream on the descriptor that has the settings of `stream` but raises no write errors."""
    file = io.BufferedWriter(_DeferredErrorFile(descriptor, "w", closefd=False))
    is_line_buffered = bool(stream.line_buffering or getattr(stream, "write_through", False))
    return io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=is_line_buffered)


def output_failure() -> OSError | None:
    """Return the error that lost some of the standard output, or None if nothing was lost."""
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
