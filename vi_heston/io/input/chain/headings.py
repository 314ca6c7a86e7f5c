"""What a chain's headings and words mean, in several languages."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from vi_heston.text.dates import plain

# Where a file has several headings for one role, the earlier here wins.
_ROLES = {
    "strike": "strike strikeprice strikes strk k exerciseprice basispreis basis ausubungspreis "
    "prixdexercice prixexercice "
    "preciodeejercicio precioejercicio ejercicio prezzodiesercizio prezzoesercizio precodeexercicio precoexercicio "
    "uitoefenprijs \u884c\u6743\u4ef7 \u884c\u6b0a\u50f9 \u6a29\u5229\u884c\u4f7f\u4fa1\u683c",
    "bid": "bid bp bidpr bidprice bestbid bidpx pxbid bideod bid1545 closebid geld geldkurs achat acheteur "
    "coursacheteur demande "
    "compra preciocompra preciodecompra demanda denaro bied biedkoers \u4e70\u4ef7 \u8cb7\u6c17\u914d",
    "ask": "ask ap askpr offerpr offerpx askprice bestask offer offerprice bestoffer askpx pxask askeod "
    "ask1545 closeask brief briefkurs vente "
    "vendeur coursvendeur offre venta precioventa preciodeventa oferta venda lettera laat laatkoers "
    "\u5356\u4ef7 \u58f2\u6c17\u914d",
    "price": "price mid midprice midpoint mark markprice optionprice premium marketprice quote settle settlement "
    "settlementprice last lastprice lastsale lasttradeprice ltp close preis kurs abrechnungspreis letzter prix dernier "
    "precio ultimo prezzo preco prijs laatste",
    "implied_volatility": "impliedvolatility impliedvol implvolatility implvol impvol iv ivol volatility "
    "implizitevolatilitat volatiliteimplicite volatilidadimplicita volatilitaimplicita",
    "type": "type optiontype opttype contracttype cpflag putcall callput cp pc right side kind typ "
    "optionstyp art sens tipo soort",
    "expiry": "expiry expiration expirationdate expirydate expiredate expirdate expdate exdate exp expires "
    "expirygroup maturitydate "
    "verfall verfallsdatum verfallstag verfalldatum verfalltag falligkeit echeance datedecheance vencimiento "
    "fechadevencimiento scadenza vencimento expiratie expiratiedatum afloopdatum \u5230\u671f\u65e5",
    "maturity": "maturity t tau ttm tyears years timetomaturity timetoexpiry laufzeit restlaufzeit maturite",
    "days": "dte days tdays daystoexpiry daystoexpiration daystomaturity tage jours dias",
    "exercise": "exercise exercisestyle exercisetype style optionstyle ausubungsart",
    "spot": "spot spotprice underlyingprice underlyinglast underlyinglastprice underlyingvalue "
    "underlyingclose stockprice "
    "activeunderlyingprice activeunderlyingprice1545 undprice s0 kassakurs basiswertkurs kursbasiswert underlying "
    "basiswert sousjacent subyacente sottostante",
    "date": "valuationdate quotedate date tradedate datadate asof asofdate pricingdate quotetime quotedatetime datum "
    "handelstag stichtag stand fecha data",
    "ticker": "ticker secid underlyingsymbol root",
}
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
_OSI = re.compile(r"(?:O:|[.-])?([A-Z][A-Z0-9.]{0,5}) {0,5}(\d\d)([01]\d)([0-3]\d)([CP])(\d{8})(?:-\w)?")


class Heading(NamedTuple):
    role: str | None
    rank: int
    side: str | None
    """ "call" or "put", where the heading says so."""
    in_percent: bool


class Symbol(NamedTuple):
    root: str
    expiry: date
    type: str
    strike: float


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:400])))


def side_named(text: str) -> str | None:
    """If the text speaks of calls or of puts, and not of both."""
    sides = {_TYPES[word] for word in words_of(text) if word in _TYPES and word not in ("c", "p")}
    return sides.pop() if len(sides) == 1 else None


@lru_cache(1024)
def type_named(cell: str) -> str | None:
    return _TYPES_IN_CELLS.get(plain(cell).strip()) or side_named(cell)


@lru_cache(4096)
def heading_of(cell: str) -> Heading:
    # A unit may stand in brackets, and a spreadsheet numbers a repeated heading.
    name, unit = (
        re.sub(r"(?<=.)\(.*\)|(?<=.)\[.*\]|[._ ][12]$", "", cell[:80]),
        "".join(re.findall(r"[(\[].*", cell[:80])),
    )
    words, side = words_of(name), side_named(unit)
    if "".join(words) not in _RANKED and len(sides := [word for word in words if word in _TYPES]) == 1:
        words, side = [word for word in words if word not in _TYPES], _TYPES[sides[0]]
    role, rank = _RANKED.get("".join(words), (None, 0))
    if role == "maturity" and re.search("day|tag|jour|dia", plain(unit)):
        role = "days"
    is_scaled = ("%" in cell and role != "implied_volatility") or (
        role == "maturity" and re.search("mo|week", plain(unit))
    )
    return Heading(None if is_scaled else role, rank, side, "%" in cell)


def osi_symbol(cell: str) -> Symbol | None:
    """The Options Symbology Initiative's, as in SPY220715C00195000."""
    if not (found := _OSI.fullmatch(cell) or re.search(rf"\({_OSI.pattern}\)$", cell[-40:])):
        return None
    root, year, month, day, kind, strike = found.groups()
    try:
        return Symbol(
            root, date(2000 + int(year), int(month), int(day)), _TYPES[kind.lower()], int(strike) / 1000
        )
    except ValueError:
        return None
