"""This module knows what a chain's headings and words mean, in several languages."""

import re
from functools import lru_cache
from typing import NamedTuple

from vi_heston.text.dates import plain
from vi_heston.text.units import time_unit_named

# Where a file has several headings for one role, the earlier here wins.
_ROLES = {
    "strike": "strike strikeprice strikes strk k exerciseprice basispreis basis ausubungspreis "
    "prixdexercice prixexercice "
    "preciodeejercicio precioejercicio ejercicio prezzodiesercizio prezzoesercizio precodeexercicio precoexercicio "
    "uitoefenprijs \u884c\u6743\u4ef7 \u884c\u6b0a\u50f9 \u6a29\u5229\u884c\u4f7f\u4fa1\u683c",
    "bid": "bid bp bidpr bidprice bestbid bestbidprice bidpx pxbid closebid geld geldkurs achat acheteur "
    "coursacheteur demande "
    "compra preciocompra preciodecompra demanda denaro bied biedkoers \u4e70\u4ef7 \u8cb7\u6c17\u914d",
    "ask": "ask ap askpr offerpr offerpx askprice bestask offer offerprice bestoffer bestaskprice askpx pxask "
    "closeask brief briefkurs vente "
    "vendeur coursvendeur offre venta precioventa preciodeventa oferta venda lettera laat laatkoers "
    "\u5356\u4ef7 \u58f2\u6c17\u914d",
    "price": "quotedprice price mid midprice midpoint mark markprice optionprice premium marketprice quote settle "
    "settlement settlementprice last lastprice lastsale lasttradeprice ltp close preis kurs abrechnungspreis "
    "letzter prix dernier precio ultimo prezzo preco prijs laatste",
    "implied_volatility": "impliedvolatility impliedvol implvolatility implvol impvol iv ivol markiv midiv volatility "
    "implizitevolatilitat volatiliteimplicite volatilidadimplicita volatilitaimplicita",
    "type": "type optiontype opttype contracttype cpflag putcall callput cp pc right side kind typ "
    "optionstyp art sens tipo soort",
    "expiry": "expiry expiration expirationdate expirydate expiredate expirdate expdate exdate exp expires "
    "expirygroup maturitydate "
    "verfall verfallsdatum verfallstag verfalldatum verfalltag falligkeit echeance datedecheance vencimiento "
    "fechadevencimiento scadenza vencimento expiratie expiratiedatum afloopdatum \u5230\u671f\u65e5",
    "maturity": "maturity t tau ttm tyears years timetomaturity timetoexpiry tenor term laufzeit restlaufzeit maturite",
    "days": "dte days tdays daystoexpiry daystoexpiration daystomaturity tage jours dias",
    "exercise": "exercise exercisestyle exercisetype style optionstyle ausubungsart",
    "spot": "spot spotprice underlyingprice underlyinglast underlyinglastprice underlyingvalue "
    "underlyingclose stockprice "
    "activeunderlyingprice undprice s0 spotref indexprice estimateddeliveryprice "
    "kassakurs basiswertkurs kursbasiswert underlying basiswert sousjacent subyacente sottostante",
    "date": "valuationdate quotedate date tradedate datadate asof asofdate pricingdate datum "
    "handelstag stichtag stand fecha data",
    "time": "quotetime quotedatetime timestamp datetime snapshottime snapshot time",
    "spot_bid": "underlyingbid",
    "spot_ask": "underlyingask",
    "forward": "forward forwardprice fwd fwdprice future futureprice futuresprice terminkurs",
    "ticker": "ticker secid underlyingsymbol",
    "root": "root optionroot",
    "currency": "quotecurrency pricecurrency premiumcurrency currency ccy",
    "settlement": "amsettlement settlementtype settlementtime",
}
QUOTED = ("bid", "ask", "price", "implied_volatility")
"""These roles say what an option is worth, the most trusted first."""
TIMES = ("expiry", "maturity", "days")
"""These roles say when an option ends."""
# For each kind of column, the first pattern that fits its heading gives its unit. Some units cannot be converted,
# and are listed so that they are refused.
_PRICE_UNITS = {
    "cents": r"\b(cents?|cts?|pence|gbx|usx)\b|\u00a2",
    "underlying": r"[(\[]\W*(in )?(btc|eth|coins?)\W*$|\bin (btc|eth|coins?)$",
    "basis points": r"[(\[]\W*(in )?bps?\b|basis points",
    "pips or ticks": r"\b(pips|ticks|32nds|64ths)\b",
    "thousands": r"\b(thousands|000s?|millions)\b",
    "currency per contract": r"(\bper |/ ?)(contract|lot)\b",
}
_UNITS = {
    **dict.fromkeys(("bid", "ask", "price"), _PRICE_UNITS),
    "strike": {
        "shares of the forward": r"\b(forward|fwd|atmf)\b|\bk ?/ ?f\b",
        "deltas": r"\bdeltas?\b",
        "logarithms": r"\b(log|ln)\b",
        "percent": r"%|\b(percent|pct)\b",
        "moneyness": r"moneyness|\bk ?/ ?s\b",
        "cents": _PRICE_UNITS["cents"],
    },
    "implied_volatility": {
        "basis points": r"\bbps?\b|basis points",
        "normal volatilities": r"\b(normal|bachelier)\b(?<!log normal)(?<!log-normal)",
        "percent": r"%|\b(percent|pct)\b",
    },
    "forward": {"points": r"%|(?<!index )\b(points|pts|pips|bps?)\b"},
}
# In a time's brackets, these words say nothing of its unit.
_NO_TIME_UNIT = re.compile(r"\d+f?|act\w*|isda|fixed|frac\w*|decimal|time|to|in|of|date|utc")
# Some files hold several snapshots side by side, under headings such as bid_1545 and bid_eod.
_MOMENT = re.compile(r"(.+?)(eod|[012]\d[0-5]\d)")
_RANKED = {name: (role, rank) for role, names in _ROLES.items() for rank, name in enumerate(names.split())}
_TYPES = {
    **dict.fromkeys(
        ("call", "calls", "c", "ce", "kauf", "kaufoption", "kaufoptionen", "\u8ba4\u8d2d"), "call"
    ),
    **dict.fromkeys(
        ("put", "puts", "p", "pe", "verkauf", "verkaufsoption", "verkaufsoptionen", "\u8ba4\u6cbd"), "put"
    ),
}
# In a type's own column these are no prices.
_TYPES_IN_CELLS = _TYPES | {"achat": "call", "compra": "call", "vente": "put", "venta": "put", "venda": "put"}


class Heading(NamedTuple):
    role: str | None
    rank: int
    side: str | None
    """This is either "call" or "put", where the heading says so."""
    unit: str | None
    moment: str
    """This is the snapshot that the column belongs to, where the heading names one."""


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:400])))


def side_named(text: str) -> str | None:
    """Return "call" or "put" if the text speaks of one of them, and not of both."""
    sides = {_TYPES[word] for word in words_of(text) if word in _TYPES and word not in ("c", "p")}
    return sides.pop() if len(sides) == 1 else None


@lru_cache(1024)
def type_named(cell: str) -> str | None:
    return _TYPES_IN_CELLS.get(plain(cell).strip()) or side_named(cell)


def _in_brackets(cell: str) -> str:
    return "".join(re.findall(r"(?<=.)[(\[].*", cell[:80]))


def _time_unit(cell: str) -> str | None:
    """Return the unit of time that a heading names, or else the words in its brackets that are not understood."""
    in_brackets = _in_brackets(cell)
    words = [word for word in words_of(cell.removesuffix(in_brackets)) if len(word) > 1]
    glued = re.findall("(?:days|weeks|months|years|hours)$", "".join(words))
    unit = time_unit_named(in_brackets) or time_unit_named(" ".join([*words, *glued]))
    unknown = [
        w for w in words_of(in_brackets) if not (w in _RANKED or w in _TYPES or _NO_TIME_UNIT.fullmatch(w))
    ]
    return unit or " ".join(unknown) or None


def unit_of(role: str | None, cell: str) -> str | None:
    """Return the unit that a heading states for a column with this role."""
    if role in TIMES:
        return _time_unit(cell) or ("days" if role == "days" else None)
    text = cell[:80].replace("GBp", "pence").replace("_", " ").lower()
    return next(
        (unit for unit, pattern in _UNITS.get(role or "", {}).items() if re.search(pattern, text)), None
    )


def are_twins(first: str, second: str) -> bool:
    """Return whether two headings differ only in that one is the calls' and the other the puts'."""
    stems = [[word for word in words_of(cell) if word not in _TYPES] for cell in (first, second)]
    return stems[0] == stems[1] and {heading_of(first).side, heading_of(second).side} == {"call", "put"}


@lru_cache(4096)
def heading_of(cell: str) -> Heading:
    # A unit may stand in brackets, and a spreadsheet numbers a repeated heading.
    words = words_of(re.sub(r"(?<=.)\(.*\)|(?<=.)\[.*\]|[._ ][12]$", "", cell[:80]))
    side = side_named(_in_brackets(cell))
    if "".join(words) not in _RANKED and len(sides := [word for word in words if word in _TYPES]) == 1:
        words = [word for word in words if word not in _TYPES]
        side = _TYPES[sides[0]]
    name, moment = "".join(words), ""
    if name not in _RANKED and (found := _MOMENT.fullmatch(name)):
        name, moment = found.groups()
    if name not in _RANKED and (found := re.fullmatch("(.+?)(?:in)?(days|weeks|months|years|hours)", name)):
        is_a_time = _RANKED.get(found[1], ("",))[0] in ("expiry", "maturity")
        name = "maturity" if is_a_time else name
    role, rank = _RANKED.get(name, (None, 0))
    # A column such as "% change of the bid" is no bid.
    is_another_quantity = "%" in cell and role not in ("implied_volatility", "strike")
    return Heading(None if is_another_quantity else role, rank, side, unit_of(role, cell), moment)
