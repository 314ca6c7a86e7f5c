"""This module finds the quotes in a JSON document, however they are nested, and lays them out as a table."""

import json
from collections.abc import Iterator
from typing import Any

from vi_heston.io.input.chain.headings import QUOTED, heading_of, side_named
from vi_heston.io.input.chain.symbols import symbol_of
from vi_heston.text.dates import has_a_date
from vi_heston.text.table import HEADER_SEARCH, Row, cell_text
from vi_heston.text.time_stamps import utc_moment

type Node = dict[str, Any]


def _flat(record: Node) -> Node:
    """Lift the entries of inner objects. Those of a call, a put or the underlying keep that word in their names."""
    flat: Node = {}
    for name, value in record.items():
        inner = value.items() if isinstance(value, dict) else [("", value)]
        for key, item in inner:
            keeps_its_parent = not key or side_named(name) or name.startswith("under")
            own = f"{name} {key}".strip() if keeps_its_parent else key
            # Beside a bid, this is the day of the last trade.
            if own != "trade_date" or "bid" not in record:
                flat.setdefault(own, item)
    return flat


def _values(node: Node, *roles: str) -> list[Any]:
    return [value for name, value in node.items() if heading_of(name).role in roles]


def _is_a_quote(record: Node) -> bool:
    """Return whether this is one quote. A strike that is a word is a caption, and a list belongs to many quotes."""
    has_a_strike = any(
        not isinstance(strike, list | dict) and not (isinstance(strike, str) and strike[:6].isalpha())
        for strike in _values(record, "strike")
    )
    has_a_symbol = any(symbol_of(value) for value in record.values() if isinstance(value, str))
    return (has_a_strike or has_a_symbol) and any(
        not isinstance(v, list | dict) for v in _values(record, *QUOTED)
    )


def _records_of_columns(node: Node) -> list[Node] | None:
    """Turn a table that is stored column by column, as lists or as pandas writes it, into its rows."""
    columns = {
        name: dict(enumerate(value)) if isinstance(value, list) else value
        for name, value in node.items()
        if isinstance(value, list | dict)
    }
    strikes = next(iter(_values(columns, "strike")), None)
    if not strikes or not any(prices.keys() == strikes.keys() for prices in _values(columns, *QUOTED)):
        return None
    shared = {name: value for name, value in node.items() if name not in columns}
    return [shared | {name: column.get(row) for name, column in columns.items()} for row in strikes]


def _fact(name: str, value: Any) -> str:
    """Spell an entry outside the quotes as a line of a title. A time stamp gets a form that shows its date."""
    is_a_time = heading_of(name).role == "date" or name.lower().endswith(("time", "timestamp"))
    moment = utc_moment(str(value)) if is_a_time else None
    return f"{name}: {moment.isoformat() if moment else value}"


def _walk(node: Any, inherited: Node, facts: list[str]) -> Iterator[Node]:
    """Yield the quotes, each with the type and the expiry of what holds it. Other entries go to `facts`."""
    if isinstance(node, list):
        for item in node:
            yield from _walk(item, inherited, facts)
    elif not isinstance(node, dict):
        return
    elif {"columns", "data"} <= node.keys():
        rows = [dict(zip(node["columns"], row, strict=True)) for row in node["data"]]
        yield from _walk(rows, inherited, facts)
    elif records := _records_of_columns(node):
        yield from _walk(records, inherited, facts)
    elif _is_a_quote(record := _flat(node)):
        yield {role: value for role, value in inherited.items() if not _values(record, role)} | record
    else:
        plain = {name: value for name, value in node.items() if not isinstance(value, list | dict)}
        if expiries := _values(plain, "expiry"):
            inherited = inherited | {"expiry": expiries[0]}
        facts += [_fact(name, value) for name, value in plain.items() if heading_of(name).role != "expiry"]
        for name, value in node.items():
            value = {"symbol": name} | value if isinstance(value, dict) and symbol_of(name) else value
            named = {"type": side_named(name), "expiry": has_a_date(name) and name.partition(":")[0]}
            yield from _walk(value, inherited | {role: v for role, v in named.items() if v}, facts)


def json_rows(text: str) -> list[Row]:
    """Return the rows, in which the quotes count from 1. The header, and the facts above it, have line 0."""
    facts: list[str] = []
    records = list(_walk(json.loads(text), {}, facts))
    header = list(dict.fromkeys(name for record in records for name in record))
    return [
        *((0, [fact]) for fact in facts[:HEADER_SEARCH]),
        (0, header),
        *((line, [cell_text(record.get(name)) for name in header]) for line, record in enumerate(records, 1)),
    ]
