"""What title rows, footers and a file's name say: the spot, the date, an expiry, a type."""

import re
from collections.abc import Iterable
from datetime import date

from vi_heston.io.input.chain.headings import heading_of, words_of
from vi_heston.text.dates import Order, dates_in, plain

# After the names that a spot's column may have.
_SPOT_LABELS = (
    "currentprice",
    "regularmarketprice",
    "last",
    "lastprice",
    "price",
    "kurs",
    "cours",
    "precio",
    "close",
)
_LABELLED = re.compile(r"([^\W\d][^\d:=\t]{0,40}?)[:=\t ]+[$\u20ac\u00a3]?(\d[\d.,']*\d|\d)(?![\d%/:-])")
_OF_EXPIRY = re.compile(r"exp(?!ort)|matur|verfall|fallig|echeance|vencim|scadenza")


def labelled_dates(text: str, order: Order | None) -> dict[str, date]:
    """The first "expiry", which is a date after such a word, and the first other "date"."""
    found: dict[str, date] = {}
    line, start = plain(text), 0
    for place, day in dates_in(text, order):
        found.setdefault("expiry" if _OF_EXPIRY.search(line[max(start, place - 25) : place]) else "date", day)
        start = place
    return found


def spot_text(remarks: Iterable[str]) -> str | None:
    """The number after the label that most surely means the spot."""
    found = []
    for label, number in (pair for remark in remarks for pair in _LABELLED.findall(remark[:1000])):
        words = words_of(label)
        for name in ("".join(words[first:]) for first in range(len(words))):
            if heading_of(name).role == "spot":
                found.append((0, number))
            elif name in _SPOT_LABELS and name == "".join(words):
                found.append((1 + _SPOT_LABELS.index(name), number))
    return min(found, key=lambda pair: pair[0])[1] if found else None
