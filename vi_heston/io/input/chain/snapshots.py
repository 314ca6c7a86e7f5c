"""This module picks one moment's quotes, with that moment's spot, from a file that holds several."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from datetime import date
from itertools import pairwise
from statistics import median

from vi_heston.errors import InputError
from vi_heston.io.input.chain.layout import Record
from vi_heston.io.input.chain.spelling import Spelling
from vi_heston.text.time_stamps import utc_moment

_TERMS = ("symbol", "root", "type", "strike", "expiry", "maturity", "days", "exercise", "settlement")
_CLOCK = re.compile(r"(?<![\d+-])(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]\.?m)?", re.IGNORECASE)
# Rows that are more than this many seconds apart are never of one snapshot.
_LONGEST_PAUSE = 900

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
    hour = int(found[1]) % 12 + 12 * (found[4][0].lower() == "p") if found[4] else int(found[1])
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
    """Of snapshots that stand side by side, take the one with the most columns. Return a note that says so."""
    snapshots = _grouped(records, lambda record: record.layout.moment)
    if len(snapshots) < 2:
        return list(records), None
    moment, chosen = max(
        _nearest(snapshots, spot, spelling).items(), key=lambda pair: len(pair[1][0].layout.places)
    )
    others = ", ".join(repr(label) for label in snapshots if label != moment)
    return chosen, f"The columns of the snapshot {moment!r} are read, and not those of {others}."


def _repeats_contracts(snapshots: Snapshots) -> bool:
    """Return whether many contracts come again under another label. If not, the rows are one chain."""
    contracts = [set(map(_contract, records)) for records in snapshots.values()]
    distinct = len(set().union(*contracts))
    return sum(map(len, contracts)) - distinct >= max(distinct / 4, 1)


def _days(label: str, spelling: Spelling) -> list[date]:
    try:
        return spelling.possible_days("date", label)
    except InputError:
        return []


def _seconds(label: str, spelling: Spelling) -> float | None:
    """Return a count of seconds that puts time stamps of one format in order, or None for any other label."""
    if moment := utc_moment(label):
        return moment.timestamp()
    if not ((clock := clock_in(label)) and (found := _CLOCK.search(label))):
        return None
    day = min(_days(label, spelling), default=date.min).toordinal()
    return ((24 * day + clock[0]) * 60 + clock[1]) * 60 + float(found[3] or 0)


def _sweeps(groups: Snapshots, spelling: Spelling) -> list[list[str]]:
    """Gather the labels, in order of time, into sweeps through the chain, in which no contract comes twice.

    A snapshot may take a while, and stamp each row or each expiry anew. When a contract comes again, the next
    sweep is taken to have begun after the longest pause since the contract was last seen.
    """
    seconds = {label: _seconds(label, spelling) or 0 for label in groups}
    labels = sorted(groups, key=seconds.__getitem__)
    pauses = [0, *(seconds[later] - seconds[earlier] for earlier, later in pairwise(labels))]
    starts = [0]
    last_seen: dict[Hashable, int] = {}
    for index, label in enumerate(labels):
        contracts = set(map(_contract, groups[label]))
        before = max(last_seen.get(contract, -1) for contract in contracts)
        if pauses[index] > _LONGEST_PAUSE:
            starts.append(index)
        elif before >= starts[-1]:
            starts.append(max(range(index, before, -1), key=pauses.__getitem__))
        last_seen |= dict.fromkeys(contracts, index)
    return [labels[start:end] for start, end in pairwise([*starts, len(labels)])]


def _at_the_given_time(
    sweeps: list[list[str]], day: date | None, clock: tuple[int, int] | None, spelling: Spelling
) -> list[list[str]]:
    """Keep the sweeps of the day, if there are several days, and those that were under way at the time of day."""
    days = [set(_days(sweep[0], spelling)) for sweep in sweeps]
    if day and all(days) and not set.intersection(*days):
        sweeps = [sweep for sweep, own in zip(sweeps, days, strict=True) if day in own]
        if not sweeps:
            raise InputError(f"it has snapshots of several days, but none of {day}.")
    spans = [(clock_in(sweep[0]), clock_in(sweep[-1]), sweep) for sweep in sweeps]
    if not (clock and any(first for first, _, _ in spans)):
        return sweeps
    if under_way := [sweep for first, last, sweep in spans if first and last and first <= clock <= last]:
        return under_way
    raise InputError(f"it has no snapshot at {clock[0]:02}:{clock[1]:02}. The first is {sweeps[0][0]!r}.")


def one_moment(
    records: Sequence[Record],
    spot: float | None,
    day: date | None,
    clock: tuple[int, int] | None,
    spelling: Spelling,
) -> tuple[list[Record], str | None]:
    """Of snapshots that stand one below another, take the fullest, and of those the last. Return a warning too.

    They are told apart by their times, or else by their spots. The user's time of day or spot chooses another.
    """
    for role in ("time", "date", "spot"):
        groups = _grouped(records, lambda record: record.cells.get(role, ""))  # noqa: B023
        if len(groups) > 1 and _repeats_contracts(groups):
            break
    else:
        return list(records), None
    sweeps = _sweeps(groups, spelling)
    snapshots = {
        f"{sweep[0]} to {sweep[-1]}" if sweep[1:] else sweep[0]: [r for label in sweep for r in groups[label]]
        for sweep in _at_the_given_time(sweeps, day, clock, spelling)
    }
    label, chosen = max(reversed(_nearest(snapshots, spot, spelling).items()), key=lambda pair: len(pair[1]))
    return chosen, (
        f"The file has {len(sweeps):,} snapshots. Only that with the {role} {label} is kept; to choose another, "
        "give its spot with --spot, or its time as in --date '2026-06-19 15:45'."
    )
