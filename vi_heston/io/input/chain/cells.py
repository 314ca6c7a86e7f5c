"""A CSV, JSON or .xlsx file, or a data frame, as rows of text."""

import csv
import io
import json
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from vi_heston.errors import InputError
from vi_heston.io.input.chain.headings import heading_of, osi_symbol, side_named
from vi_heston.io.input.workbooks import (
    MAX_MEGABYTES,
    cell_text,
    is_workbook,
    read_workbook,
    with_named_index,
)
from vi_heston.text.dates import has_a_date
from vi_heston.text.files import read_text

_MOST_CELLS, _SEARCHED_LINES = 30_000_000, 200


class Cells(NamedTuple):
    rows: list[tuple[int, list[str]]]
    """Each with its line. One that is no part of a table, such as a sheet's name, has line 0."""
    mark: str | None = "."
    """The decimal mark, if the format fixes it."""
    likely_mark: str | None = None
    """Where no number shows it."""
    may_be_merged: bool = False


def _rows(frame: pd.DataFrame, first: int = 1) -> list[tuple[int, list[str]]]:
    return [
        (line, [cell_text(cell).strip() for cell in row])
        for line, row in enumerate(frame.itertuples(index=False), first)
    ]


def of_frame(frame: pd.DataFrame) -> Cells:
    """Rows count from 1."""
    frame = with_named_index(frame)
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    return Cells([(0, header), *_rows(frame)])


def _of_csv(text: str) -> Cells:
    lines = text.split("\n")

    def headings(separator: str) -> int:
        split = (line.split(separator)[:200] for line in lines[:_SEARCHED_LINES])
        return max(sum(bool(heading_of(cell.strip('" ')).role) for cell in cells) for cells in split)

    separator = max(",;\t|", key=headings)
    width = max(line.count(separator) for line in lines) + 1
    if width * len(lines) > _MOST_CELLS:
        raise ValueError(f"it has more than {_MOST_CELLS:,} cells")
    layout: dict[str, Any] = {
        "header": None,
        "names": range(width),
        "skip_blank_lines": False,
        "skipinitialspace": True,
    }
    return Cells(
        _rows(pd.read_csv(io.StringIO(text), sep=separator, dtype=str, na_filter=False, **layout)),
        None,
        "," if separator == ";" else None,
    )


def _of_workbook(path: Path) -> Cells:
    rows = [row for name, frame in read_workbook(path).items() for row in [(0, [name]), *_rows(frame)]]
    return Cells(rows, None, may_be_merged=True)


def _entry(name: str, value: Any) -> Any:
    """Dates are often seconds or milliseconds since 1970."""
    is_a_date = heading_of(name).role in ("expiry", "date") or name.lower().endswith(("time", "timestamp"))
    if is_a_date and isinstance(value, int | float) and 1e8 < value < 1e13:
        return datetime.fromtimestamp(value / (1000 if value > 1e11 else 1), UTC).date().isoformat()
    return value


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in record.items():
        inner = value.items() if isinstance(value, dict) else [("", value)]
        for key, item in inner:
            own = (
                key
                if key and not side_named(name) and not name.startswith("under")
                else f"{name} {key}".strip()
            )
            # Beside a bid, this is the day of the last trade.
            if own != "trade_date" or "bid" not in record:
                flat.setdefault(own, _entry(own, item))
    return flat


def _is_a_quote(record: dict[str, Any]) -> bool:
    roles = {heading_of(name).role for name in record}
    is_named = "strike" in roles or any(
        osi_symbol(value) for value in record.values() if isinstance(value, str)
    )
    return is_named and bool(roles & {"bid", "price", "implied_volatility"})


def _walk(node: Any, known: dict[str, Any], facts: list[list[str]]) -> Iterator[dict[str, Any]]:
    """The quotes, each with the type and the expiry of what holds it. Other entries go to `facts`."""
    if isinstance(node, list):
        for item in node:
            yield from _walk(item, known, facts)
    elif isinstance(node, dict) and {"columns", "data"} <= node.keys():
        yield from _walk([dict(zip(node["columns"], row, strict=True)) for row in node["data"]], known, facts)
    elif isinstance(node, dict):
        strikes = [value for name, value in node.items() if heading_of(name).role == "strike"]
        if strikes and isinstance(strikes[0], list | dict) and _is_a_quote(node):
            yield from _walk(pd.DataFrame(node).to_dict("records"), known, facts)
        elif not (strikes and isinstance(strikes[0], list | dict)) and _is_a_quote(record := _flat(node)):
            roles = {heading_of(name).role for name in record}
            yield {role: value for role, value in known.items() if role not in roles} | record
        else:
            plain = {name: _entry(name, v) for name, v in node.items() if not isinstance(v, list | dict)}
            expiries = [value for name, value in plain.items() if heading_of(name).role == "expiry"]
            known = known | {"expiry": expiries[0]} if expiries else known
            facts += [
                [f"{name}: {value}"] for name, value in plain.items() if heading_of(name).role != "expiry"
            ]
            for name, value in node.items():
                value = {"symbol": name} | value if isinstance(value, dict) and osi_symbol(name) else value
                named = {"type": side_named(name), "expiry": has_a_date(name) and name.partition(":")[0]}
                yield from _walk(value, known | {role: v for role, v in named.items() if v}, facts)


def _of_json(text: str) -> Cells:
    facts: list[list[str]] = []
    frame = pd.DataFrame(list(_walk(json.loads(text), {}, facts)), dtype=object)
    return Cells([*((0, fact) for fact in facts[:_SEARCHED_LINES]), *of_frame(frame).rows])


def of_file(path: Path) -> Cells:
    try:
        if is_workbook(path):
            return _of_workbook(path)
        text = read_text(path, MAX_MEGABYTES).content
        is_json = text.lstrip().startswith(("{", "[{", "[\n", "[ ")) or path.suffix.lower() == ".json"
        return _of_json(text) if is_json else _of_csv(text)
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        OSError,
        SyntaxError,
        RecursionError,
        csv.Error,
    ) as error:
        raise InputError(
            f"{path} cannot be read as a CSV, JSON or .xlsx table: {str(error).strip()[:200]}."
        ) from None
