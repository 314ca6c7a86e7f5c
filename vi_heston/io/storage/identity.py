"""This module identifies a stored problem, in a form that stays the same in later releases."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vi_heston.io.input.aliases import TABLES
from vi_heston.problem import Problem

# The first release stored these even at their defaults, so its digests and folder names include them.
_ALWAYS_STORED = {
    *("model.dividend", "model.jumps.law", "model.short_rate.rho"),
    *("option.exercise", "option.barrier.rebate", "at.time", "engine.name"),
}


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def file_checksum(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def mesh_checksum(problem: Problem) -> str | None:
    mesh = problem.engine.mesh
    return file_checksum(mesh) if mesh and os.path.isfile(mesh) else None


def stable_tables(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a problem's tables without the keys that are at their defaults.

    A key that a later release adds then leaves the identity of old problems unchanged.
    """
    table = TABLES.get(prefix.rstrip("."))
    fields = table.model_fields if table else {}
    return {
        name: stable_tables(value, f"{prefix}{name}.") if isinstance(value, Mapping) else value
        for name, value in tables.items()
        if prefix + name in _ALWAYS_STORED or name not in fields or value != fields[name].default
    }


def _flat(tables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def identity(problem: Problem) -> dict[str, Any]:
    """Return the problem's dotted keys and values, with checksums in place of files and code.

    A mesh file or a leverage table is identified by its contents, and the user's code by a sample of its
    values.
    """
    keys = dict(_flat(stable_tables(problem.to_dict())))
    option = problem.option
    if checksum := mesh_checksum(problem):
        keys["engine.mesh"] = f"a file with checksum {checksum[:16]}"
    if "model.leverage.values" in keys:
        keys["model.leverage.values"] = f"a table with checksum {digest(keys['model.leverage.values'])[:16]}"
    if option.has_code:
        spots, variances = option.strike * np.geomspace(0.2, 5, 101), np.linspace(0, 0.5, 5)[:, None]
        samples = [option.payoff_at(t, spots, variances).tolist() for t in np.linspace(0, option.maturity, 5)]
        keys["option.payoff"] = f"a function with checksum {digest(samples)[:16]}"
    if problem.model.is_code:
        coefficients = problem.model.sampled_generator(problem.region).astype(np.float32)
        keys["model"] = f"a generator with checksum {hashlib.sha256(coefficients.tobytes()).hexdigest()[:16]}"
    return keys


def fingerprint(problem: Problem) -> str:
    return digest(identity(problem))[:12]
