"""This module examines the columns of a batch file that hold no key.

A column that may change the price is refused rather than ignored.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from vi_heston.io.input.aliases import squeezed
from vi_heston.io.input.text_values import clean_value
from vi_heston.problem.unsupported import unsupported_kind

_EXERCISE = "write exercise, or exercise_times for Bermudan dates"
_BARRIER = "write barrier.lower, barrier.upper or barrier.rebate"
_PAYOFF = "write type, or payoff for a formula or [spot, value] pairs; a payoff that depends on the path is not priced"
_SIZE = "prices are for one unit of the underlying"

# Each entry has whole words of a heading, stems that may occur anywhere in it, and what to write instead.
_BY_NAME = [
    (re.compile(rf"\b({words})\d*\b"), re.compile(stems), advice)
    for words, stems, advice in (
        (
            "ko|ki|kio|barr?|touch|trigger|threshold|lb|ub|^(h|b|l|u|level)( up| down| dn)?$"
            "|(up|down) (and )?(in|out)|in out|upper|lower",
            "barrier|knock|rebate|notouch|onetouch|(up|down)and(in|out)",
            _BARRIER,
        ),
        (
            "ex|exer|exe|early|style|amer|euro|eur am|lockout|vest|vesting|callable",
            "exerci[sc]|american|european|bermud|earliest|ausub",
            _EXERCISE,
        ),
        (
            "divs?|dvd|dy|yld|q|repo|carry|fwd|forwards?|coupon|lending|loan|htb|convenience|storage|basis$|drift",
            "dividen|yield|borrow|foreign|cashdiv|div(amount|date|time)",
            "write dividend for a yield, a borrow cost or a foreign rate, or cash_dividends for [time, amount]",
        ),
        (
            "rates?|r|rd|rf|ir|df|curve|sofr|libor|ois|estr|sonia|euribor|hw|funding",
            "domestic|discount|riskfree|(?<!open)interest|hullwhite|compounding",
            "write rate for the interest rate or its curve, and dividend for a foreign rate",
        ),
        (
            "lambda|lam|intensity|merton|kou|bates|eta|nu|(mu|sigma|lambda|delta|k|v) ?j|j (mean|std|vol)",
            "jump",
            "write jumps.intensity, jumps.mean and jumps.std",
        ),
        (
            r"leverage|diffusion|hurst|(kappa|theta|sigma|rho|xi|v0) ?[12]",
            "localvol",
            "the model has one variance; write model.leverage or model.variance_process.diffusion for a formula",
        ),
        (
            "(?<!market )(?<!mkt )cap|capped|floor|asian|quanto|power|fixings?|reset|(strike|k) ?[12]",
            "payoff|payout|digital|binary|lookback|averaging|cliquet|exotic|(second|low|high)strike",
            _PAYOFF,
        ),
        (
            "mult|nominal|(^|conversion |cover )ratio|parity|gearing|scale|face|principal",
            "notional|multipl|(contract|lot)size|pointvalue|participation",
            _SIZE,
        ),
    )
]
# A heading that ends in one of these holds labels or prose, whatever words occur in it, unless it holds fractions.
_LABEL = re.compile(
    r"\b(ids?|ref|reference|(?<!product )(?<!option )(?<!model )name|comments?|notes?|remarks?|memo|message"
    r"|desk|trader|book|portfolio|account|client|counterparty|broker|issuer|company|region|country|sector"
    r"|ticker|symbol|root|stock|asset|underlying|underlier|exchange|venue|source|currency|ccy)( \d+)?$"
)
_FRACTION = re.compile(r"[-+]?(\d*[.,]\d+(e-?\d+)? ?%?|\d+ ?%)", re.IGNORECASE)
# Many company names start with "American", so that word counts only at the end or before a word such as "put".
_EXERCISE_WORD = re.compile(
    r"\b(american(?= (put|call|option|style|exercise|vanilla)|$)|european|bermudan?)\b"
)
_BY_CELL = (
    (
        re.compile(
            r"\b(knock ?(in|out)?|barrier|(up|down) ?(and |n )?(in|out)|(no|one) ?touch|d?k[io]|dnt)\b"
        ),
        _BARRIER,
    ),
    (re.compile(r"\b(digital|binary|asian|lookback|quanto|straddle|strangle|cliquet|or nothing)\b"), _PAYOFF),
    (
        re.compile(r"\b(merton|kou|bates|hull white|black scholes|sabr)\b"),
        "the model is set by the keys alone",
    ),
)
_BARRIER_CODE = re.compile(r"[ud] ?[io][cp]?|in|out")
_NOTHING = {"", "-", "none", "n/a", "na", "nan", "null"}
_VALUES = {"option.exercise": ("american", "european", "bermudan"), "option.type": ("put", "call")}


def _words(text: str) -> str:
    """Return the text in lower case without accents, with one space wherever a sign or a capital parts words."""
    plain = re.sub("[\\u0300-\\u036f]", "", unicodedata.normalize("NFKD", text))
    return " ".join(
        re.findall(
            r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", plain).casefold()
        )
    )


def advice_by_name(heading: str, cells: Collection[str]) -> str | None:
    """Return what to write instead of a heading that sounds like a term of the contract or the model."""
    words = _words(re.sub(r"(?<=\w)\s*[(\[].*", "", heading))
    if _LABEL.search(words) and not any(_FRACTION.fullmatch(cell.strip()) for cell in cells):
        return None
    whole = _words(heading).replace(" ", "")
    advice = next((own for word, stem, own in _BY_NAME if word.search(words) or stem.search(whole)), None)
    if advice and (kind := unsupported_kind(heading)):
        return f"it asks for {kind.removesuffix('.')}"
    return advice


def is_neutral(cells: Collection[str], advice: str) -> bool:
    """Return whether no cell asks for anything. A flag about exercise means something even when it is off."""
    off = {_EXERCISE: "", _SIZE: r"1([.,]0*)?"}.get(advice, r"0([.,]0*)? ?%?|no|n|false")
    return all((word := cell.strip().casefold()) in _NOTHING or re.fullmatch(off, word) for cell in cells)


def holds_only(key: str, cells: Collection[str]) -> bool:
    """Return whether all the filled cells, of which there must be one, are values of this key, such as P and C."""
    filled = {cell for cell in cells if cell.strip()}
    return bool(filled) and all(clean_value(key, cell) in _VALUES[key] for cell in filled)


def _stated(key: str, words: str) -> str | None:
    """Return the exercise or the type that a cell spells out, alone or as in "European put"."""
    if len(words) > 2 and words.isalpha() and (word := clean_value(key, words)) in _VALUES[key]:
        return str(word)
    if key == "option.exercise" and re.search(r"\b(put|call|option|style|exercise|vanilla)s?\b", words):
        return (found := _EXERCISE_WORD.search(words)) and clean_value(key, found[1])
    return None


def advice_by_title(title: str) -> str | None:
    """Return advice if a line outside the table seems to describe a barrier or an exotic payoff."""
    return next((advice for pattern, advice in _BY_CELL[:2] if pattern.search(_words(title))), None)


def advice_by_cells(heading: str, cells: Sequence[str], priced: Mapping[str, Sequence[str]]) -> str | None:
    """Return the reason why the cells seem to describe another contract than the one priced, or None.

    `priced` has the cells that give the exercise and the type, unless those are set for all rows.
    """
    if _LABEL.search(_words(heading)):
        return None
    words = {cell: _words(cell) for cell in set(cells) if re.search(r"[^\W\d_]", cell)}
    for cell, text in sorted(words.items()):
        for pattern, advice in _BY_CELL:
            if pattern.search(text):
                return f"it holds {cell.strip()[:40]!r}; {advice}"
    filled = [text for cell, text in words.items() if cell.strip().casefold() not in _NOTHING]
    if filled and all(map(_BARRIER_CODE.fullmatch, filled)) and "money" not in squeezed(heading):
        return f"it holds {min(filled)!r}; {_BARRIER}"
    if not words:
        return None
    for key, own_cells in priced.items():
        # Letters alone could be grades or regions, unless nothing else in the file gives the key.
        is_coded = not any(own_cells) and holds_only(key, cells)
        for cell, own in sorted(set(zip(cells, own_cells, strict=True))):
            stated = clean_value(key, cell) if is_coded else cell in words and _stated(key, words[cell])
            if not stated:
                continue
            used = clean_value(key, own.strip()) or ("american" if key == "option.exercise" else None)
            if used and stated != used:
                name = key.partition(".")[2]
                return f"it holds {cell.strip()[:40]!r} where {used!r} would be priced; give that in one column, {name}"
    return None
