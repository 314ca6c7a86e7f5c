"""Reference prices. Their sources are in reference/README.md."""

import json
from pathlib import Path

from vi_heston import Problem


def entries(name):
    """The entries of reference/NAME.json, by their names."""
    text = (Path(__file__).parent / "reference" / f"{name}.json").read_text()
    return {entry["name"]: entry for entry in json.loads(text)}


def problem_of(entry, **engine):
    return Problem(model=entry["model"], option=entry["option"], at=entry["at"], engine=engine)
