"""This module defines the base of every table in a problem: frozen, validated, with errors that name the key."""

import difflib
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from vi_heston.errors import InputError, invalid, shown
from vi_heston.problem.unsupported import refuse_unsupported_model


def _refuse_text_and_flags(value: Any) -> Any:
    if isinstance(value, bool | np.bool_ | str | bytes):
        raise ValueError("not a number")
    return value


def as_sequence(value: Any) -> Any:
    """Let one number, or an array, stand for a list."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return (value,) if isinstance(value, int | float) else value


Number = Annotated[float, BeforeValidator(_refuse_text_and_flags)]
CORRELATION = "a correlation between -1 and 1"
Count = Annotated[int, BeforeValidator(_refuse_text_and_flags)]
Pairs = Annotated[tuple[tuple[Number, Number], ...], BeforeValidator(as_sequence)]


def increasing(values: list[float] | tuple[float, ...]) -> bool:
    return all(earlier < later for earlier, later in pairwise(values))


class Table(BaseModel):
    """A table is frozen and validated.

    Each field's description says what is allowed, and is quoted when a value is refused.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    prefix: ClassVar[str] = ""

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as failure:
            raise self._explain(failure, values) from None

    @classmethod
    def _explain(cls, failure: ValidationError, values: Mapping[str, Any]) -> InputError:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        for name, value in values.items():
            if name not in cls.model_fields:
                refuse_unsupported_model(cls.prefix + name, value)
                close = difflib.get_close_matches(name.lower(), cls.model_fields, n=1)
                hint = f" Did you mean {cls.prefix}{close[0]}?" if close else ""
                return InputError(
                    f"{cls.prefix}{name} = {shown(value)} is not a known key.{hint} "
                    f"The keys here are: {', '.join(cls.model_fields)}."
                )
        errors = failure.errors()
        for error in errors:
            if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
                return cause
        name = str(errors[0]["loc"][0])
        is_table = errors[0]["type"] == "model_type" or cls.__name__ == "Problem"
        allowed = cls.model_fields[name].description or (
            "a table" if is_table else f"valid ({errors[0]['msg']})"
        )
        if name not in values:
            return InputError(f"{cls.prefix}{name} is missing: it must be {allowed}.")
        if isinstance(values[name], str):
            refuse_unsupported_model(cls.prefix + name, values[name])
        return invalid(cls.prefix + name, values[name], allowed)
