"""This module reads the spot, the date, an expiry and the exercise style from titles, footers and a file's name."""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import date

from vi_heston.io.input.chain.headings import heading_of, words_of
from vi_heston.text.dates import Order, dates_in, has_a_date, plain

# After the names that a spot's column may have.
_SPOT_LABELS = (
    *("currentprice", "regularmarketprice", "last", "lastprice", "lasttrade", "lastsale"),
    *("price", "kurs", "cours", "precio", "close"),
)
_NUMBER = r"\d{1,3}(?:[ \u00a0\u202f]\d{3})+(?:[.,]\d+)?|\d[\d.,']*\d|\d"
_LABELLED = re.compile(
    rf"([^\W\d][^\d:=\t]{{0,40}}?)[:=\t ]+[$\u20ac\u00a3]?({_NUMBER})(?![\d%/:-]| ?(?:day|tag|jour))"
)
# By the words just before a date. The first that fits decides.
_KINDS = {
    "expiry": re.compile(r"exp(?!ort)|matur|verfall|fallig|echeance|vencim|scadenza"),
    "other": re.compile(r"dividen|earning|\bex\b|next|split|ipo|first|record|pay|previous|theo|\bhigh|\blow"),
    "day": re.compile(r"date|datum|as of|stand|stichtag|timestamp|markettime|fecha|\bdata\b"),
}


def labelled_dates(text: str, order: Order | None) -> Iterator[tuple[str, date]]:
    """Yield each date with its kind: one of those above, "alone" on its line, or "unlabelled"."""
    line, start = plain(text), 0
    for place, day in dates_in(text, order):
        label = line[max(start, place - 25) : place]
        is_alone = (
            len(words_of(line[:place])) <= (line[:3] in ("mon", "tue", "wed", "thu", "fri"))
            and ":" not in line
        )
        yield (
            next(
                (kind for kind, words in _KINDS.items() if words.search(label)),
                "alone" if is_alone else "unlabelled",
            ),
            day,
        )
        start = place


def speaks_of_an_expiry(text: str) -> bool:
    """Return whether the text names an expiry without a whole date, as "Expiry: March 2026" does."""
    return bool(re.search(rf"({_KINDS['expiry'].pattern})\D{{0,20}}\d", plain(text))) and not has_a_date(text)


def labelled_spot(remarks: Iterable[str]) -> tuple[str, str] | None:
    """Return the label that most surely means the spot, and the number after it."""
    found = []
    for label, number in (pair for remark in remarks for pair in _LABELLED.findall(remark[:1000])):
        words = words_of(label)
        if not re.search("[1-9]", number):
            continue
        for name in ("".join(words[first:]) for first in range(len(words))):
            if (heading := heading_of(name)).role == "spot":
                found.append((heading.rank, label, number))
            elif name in _SPOT_LABELS and name == "".join(words):
                found.append((100 + _SPOT_LABELS.index(name), label, number))
    return min(found, key=lambda ranked: ranked[0])[1:] if found else None


def labelled_values(labels: Sequence[str], values: Sequence[str]) -> str | None:
    """Join a row of labels and the row of values below it into one remark, if that is what they are."""
    pairs = [(label, value) for label, value in zip(labels, values, strict=False) if label or value]
    are_labels = len(pairs) > 1 and all(
        re.search(r"[^\W\d]{2}", label) and ":" not in label for label, _ in pairs
    )
    if (
        are_labels
        and not any(map(has_a_date, labels))
        and any(re.match(r"\W?\d", value) for _, value in pairs)
    ):
        return "\t".join(f"{label}: {value}" for label, value in pairs if value)
    return None


def exercise_stated(remark: str) -> str | None:
    """Return the style that stands beside a word about options. Alone, it may be part of a company's name."""
    style, about = "(american|european)", "(?:exercise|style|options?|puts?|calls?)"
    text = " ".join(words_of(remark))
    found = re.search(rf"\b{style} {about}\b|\b(?:exercise|style)(?: type)? {style}\b|^{style}$", text)
    return next(filter(None, found.groups())) if found else None
