"""This module stores finished solves, one in each file.

A file is named by a digest of what was solved, so neither the order nor the number of ranks matters.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vi_heston.io.atomic import write_text
from vi_heston.io.storage.identity import digest

_DIGITS = 32


class Records:
    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def path(self, subject: Any) -> Path:
        return self.directory / f"{digest(subject)[:_DIGITS]}.json"

    def paths(self) -> list[Path]:
        return sorted(self.directory.glob("[0-9a-f]" * _DIGITS + ".json"))

    def get(self, subject: Any) -> dict[str, Any] | None:
        """Return the stored record, or None if its file is missing or damaged."""
        try:
            record = json.loads(self.path(subject).read_bytes())
            return dict(record) if record.pop("checksum") == digest(record)[:_DIGITS] else None
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    def put(self, subject: Any, record: Mapping[str, Any]) -> None:
        write_text(self.path(subject), json.dumps({**record, "checksum": digest(record)[:_DIGITS]}) + "\n")
