"""Picks one moment's quotes, with that moment's spot, from a file that holds several."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from statistics import median

from vi_heston.errors import InputError
from vi_heston.io.input.chain.layout import Record
from vi_heston.io.input.chain.spelling import Spelling

_TERMS = ("symbol", "root", "type", "strike", "expiry", "maturity", "days", "exercise", "settlement")
_CLOCK = re.compile(r"(?<![\d+-])(\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)? ?([ap]\.?m)?", re.IGNORECASE)

type Snapshots = dict[str, list[Record]]


def spot_of(record: Record, spelling: Spelling) -> float | None:
    """Return the underlying's price in this row, or else the middle of its bid and ask."""
    spot, bid, ask = (
        spelling.number_or_none(role, record.cells.get(role)) for role in ("spot", "spot_bid", "spot_ask")
    )
    return spot or ((bid + ask) / 2 if bid and ask else None)


def clock_in(text: str) -> tuple[int, int] | None:
    """Return the hour and the minute that the text names."""
    if not (found := _CLOCK.search(text)):
        return None
    hour = int(found[1]) % 12 + 12 * (found[3][0].lower() == "p") if found[3] else int(found[1])
    return hour, int(found[2])


def _grouped(records: Sequence[Record], label: Callable[[Record], str]) -> Snapshots:
    groups: Snapshots = defaultdict(list)
    for record in records:
        groups[label(record)].append(record)
    return groups


def _contract(record: Record) -> Hashable:
    return record.layout.side, record.section, *(record.cells.get(role) for role in _TERMS)


def _nearest(snapshots: Snapshots, spot: float | None, spelling: Spelling) -> Snapshots:
    """Keep the snapshots whose own spot is nearest to the user's."""
    distances = {}
    for label, records in snapshots.items():
        if spot and (own := list(filter(None, (spot_of(record, spelling) for record in records)))):
            distances[label] = abs(median(own) - spot)
    return {
        label: snapshots[label] for label, gap in distances.items() if gap == min(distances.values())
    } or snapshots


def one_set_of_columns(
    records: Sequence[Record], spot: float | None, spelling: Spelling
) -> tuple[list[Record], str | None]:
    """Of snapshots that stand side by side, take the one with the most columns. Returns a note that says so."""
    snapshots = _grouped(records, lambda record: record.layout.moment)
    if len(snapshots) < 2:
        return list(records), None
    moment, chosen = max(
        _nearest(snapshots, spot, spelling).items(), key=lambda pair: len(pair[1][0].layout.places)
    )
    others = ", ".join(repr(label) for label in snapshots if label != moment)
    return chosen, f"The columns of the snapshot {moment!r} are read, and not those of {others}."


def _repeats_contracts(snapshots: Snapshots) -> bool:
    """Rows that each carry their own time are one chain, unless many contracts come again at another time."""
    contracts = [set(map(_contract, records)) for records in snapshots.values()]
    distinct = len(set().union(*contracts))
    return sum(map(len, contracts)) - distinct >= max(distinct / 4, 1)


def one_moment(
    records: Sequence[Record], spot: float | None, clock: tuple[int, int] | None, spelling: Spelling
) -> tuple[list[Record], str | None]:
    """Of snapshots that stand one below another, take the fullest, and of those the last. Returns a warning too.

    They are told apart by their times, or else by their spots. The user's time of day or spot chooses another.
    """
    for role in ("time", "date", "spot"):
        snapshots = _grouped(records, lambda record: record.cells.get(role, ""))  # noqa: B023
        if len(snapshots) > 1 and _repeats_contracts(snapshots):
            break
    else:
        return list(records), None
    count, clocks = len(snapshots), {label: clock_in(label) for label in snapshots}
    if clock and any(clocks.values()):
        snapshots = {label: snapshots[label] for label, own in clocks.items() if own == clock}
        if not snapshots:
            raise InputError(
                f"it has no snapshot at {clock[0]:02}:{clock[1]:02}. The first is {min(clocks)!r}."
            )
    by_time = sorted(_nearest(snapshots, spot, spelling).items(), key=lambda pair: clocks[pair[0]] or (0, 0))
    label, chosen = max(reversed(by_time), key=lambda pair: len(pair[1]))
    return chosen, (
        f"The file has {count:,} snapshots. Only that with the {role} {label} is kept; to choose another, give "
        "its spot with --spot, or its time as in --date '2026-06-19 15:45'."
    )
