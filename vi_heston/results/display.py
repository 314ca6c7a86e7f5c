"""This module displays a result in Python and in a notebook."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas

# A notebook shows at most this many rows of a table.
_ROWS_SHOWN = 12
# It shows at most this many warnings.
_WARNINGS_SHOWN = 5
_TEXTS = ("bound", "message", "detail", "expiry")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the plural unless the count is 1."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Tabular:
    """This is the base of results that have a one-line summary and a table."""

    def _summary(self) -> str:
        raise NotImplementedError

    def table(self) -> Iterable[Mapping[str, Any]]:
        raise NotImplementedError

    def to_frame(self) -> "pandas.DataFrame":
        """Return the table as a pandas data frame. A number that is missing is NaN."""
        import pandas

        frame = pandas.DataFrame(list(self.table()))
        return frame.astype(
            {name: float for name in frame if name not in _TEXTS and frame[name].isna().all()}
        )

    def _shown(self) -> "pandas.DataFrame":
        return self.to_frame()

    def __repr__(self) -> str:
        warnings = len(getattr(self, "warnings", ()))
        return f"<{type(self).__name__}: {self._summary()}{f'; {counted(warnings, "warning")}' * bool(warnings)}>"

    def _repr_html_(self) -> str:
        notes = "".join(
            f"<p>Warning: {escape(text)}</p>" for text in getattr(self, "warnings", ())[:_WARNINGS_SHOWN]
        )
        table = (
            self._shown()
            .dropna(axis="columns", how="all")
            .to_html(max_rows=_ROWS_SHOWN, index=False, na_rep="")
        )
        return f"<p><b>{type(self).__name__}</b>: {escape(self._summary())}</p>{notes}{table}"
