"""The two ways in which a request fails, and how a bad value is named."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """The request is wrong. The command exits with status 2."""


class SolveError(RuntimeError):
    """The request is valid but the computation failed. The command exits with status 1."""


class NotSaved(InputError):
    """A computation ended well, but its `result` could not be stored."""

    result: Any = None


@contextmanager
def keeping(result: Any) -> Iterator[None]:
    """Surround the saving of a result, so that a full disk does not lose it."""
    try:
        yield
    except InputError as error:
        failure = NotSaved(str(error))
        failure.result = result
        raise failure from error


def shown(value: Any) -> str:
    """A value as a problem file would spell it, cut short if it is long."""
    if isinstance(value, list | tuple):
        text = "[" + ", ".join(shown(item) for item in value[:12]) + (", ...]" if len(value) > 12 else "]")
    elif isinstance(value, bool):
        text = str(value).lower()
    else:
        text = repr(value).removesuffix(".0")
    return text if len(text) <= 120 else text[:117] + "..."


def invalid(key: str, value: Any, allowed: str) -> InputError:
    return InputError(f"{key} = {shown(value)} is not allowed: it must be {allowed}.")


def cannot_start(engine: str, error: ImportError) -> SolveError:
    return SolveError(f'engine "{engine}" cannot start: {error}. Run `vi-heston doctor`.')
