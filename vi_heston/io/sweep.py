"""Parameter studies: what to vary, and where the results are kept."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston.analysis.sweep import MAX_CASES, Sweep, plan, run_sweep
from vi_heston.engines.run import Progress, silent
from vi_heston.errors import InputError
from vi_heston.io.aliases import dotted_key, require_known
from vi_heston.io.problem_file import parse_setting
from vi_heston.io.sweep_store import SweepFolder
from vi_heston.io.text_lists import mark_tight_commas, require_no_thousands, require_plain_commas
from vi_heston.io.text_values import AMOUNTS, NUMERIC, clean_value
from vi_heston.parallel import Comm, on_first_rank, world
from vi_heston.problem import Problem
from vi_heston.problem.table import Table, invalid

_PIECE = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def _split_values(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    values, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "[{") - (piece in "]}")
        if piece == "," and depth == 0:
            values.append("")
        else:
            values[-1] += piece
    return values


def parse_variations(settings: Iterable[str]) -> dict[str, list[Any]]:
    """The keys and values of "table.key=A,B,C" settings. A key that repeats gains values."""
    vary: dict[str, list[Any]] = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        pieces = _split_values(text)
        if not (name.strip() and all(piece.strip() for piece in pieces)):
            raise InputError(
                f"--vary {setting!r} is not of the form table.key=A,B,C, as in model.rho=-0.9,-0.5,0."
            )
        parsed = [parse_setting(f"{name}={piece}") for piece in pieces]
        key, values = parsed[0][0], [value for _, value in parsed]
        if len(values) > 1 and key in NUMERIC:
            require_plain_commas(f"[{text}]", f"--vary {key}")
            mark_tight_commas(values, text)
        if len(values) == 1 and isinstance(values[0], list) and not _is_one_value(key, values[0]):
            values = values[0]
        vary.setdefault(key, []).extend(values)
    return vary


def _is_one_value(key: str, listed: list[Any]) -> bool:
    """Whether a lone list is a value that the key needs, such as a curve, and not the values to vary over."""
    depth = 2 if listed and isinstance(listed[0], list) else 1
    if depth == 2 and listed[0] and isinstance(listed[0][0], list):
        return False
    if key in ("model.rate", "model.dividend", "model.cash_dividends", "option.payoff"):
        return depth == 2
    return depth == 1 and key in ("engine.cells", "option.exercise_times")


def _as_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Table):
        return value.model_dump(exclude_none=True)
    return os.fspath(value)


def _listed(name: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise invalid(f"vary[{name!r}]", values, "a list of values")
    if not (listed := list(islice(values, MAX_CASES + 1))) or len(listed) > MAX_CASES:
        raise InputError(f"{name} must have from 1 to {MAX_CASES:,} values to vary over.")
    return listed


def _plain(key: str, value: Any) -> Any:
    """A value that JSON can hold, since it goes into the table and the stored sweep."""
    cleaned = clean_value(key, value)
    try:
        return json.loads(json.dumps(cleaned, default=_as_plain, allow_nan=False))
    except (TypeError, ValueError):
        raise invalid(key, value, "a finite number, text, a list or a table, to be varied") from None


def _clean_vary(vary: Mapping[str, Iterable[Any]], strike: float) -> dict[str, list[Any]]:
    if not vary:
        raise InputError("a sweep needs a key to vary, as in --vary model.rho=-0.9,-0.5,0.")
    cleaned = {}
    for name, values in vary.items():
        listed = _listed(name, values)
        if (key := dotted_key(name, listed[0])) in cleaned:
            raise InputError(f"{key} is varied twice, under two names. Remove one.")
        for amounts in (listed, *listed) if key in AMOUNTS else ():
            require_no_thousands(key, amounts, strike)
        cleaned[key] = [_plain(key, value) for value in listed]
    require_known(cleaned)
    return cleaned


def sweep(
    problem: Problem,
    vary: Mapping[str, Iterable[Any]],
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Solve the problem for every combination of the values in `vary`, as in {"model.rho": [-0.5, 0]}.

    A case that cannot be solved is listed in `failures`, and raises nothing. With `out`, each case is
    stored as it finishes, and a rerun skips those unless `overwrite` starts it afresh.
    Every rank of `comm` must call this; each gets all rows.
    """
    comm = world() if comm is None else comm
    cleaned = _clean_vary(vary, problem.option.strike)
    cases = plan(problem, cleaned)
    if out is None:
        return run_sweep(problem, cleaned, cases, None, comm, progress or silent)
    if callable(problem.option.payoff):
        raise InputError(
            "a sweep with a Python function as option.payoff cannot be stored, since a rerun could not "
            "tell whether the function is the same. Leave `out` out, or give the payoff as a table."
        )
    folder = SweepFolder(Path(out), problem, cleaned)
    with folder.held(comm):
        on_first_rank(comm, lambda: folder.begin(overwrite))
        result = run_sweep(problem, cleaned, cases, folder, comm, progress or silent)
        on_first_rank(comm, lambda: folder.finish(result))
    return result
