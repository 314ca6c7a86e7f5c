"""One small chain of our own, in the layouts that vendors use."""

import json
from datetime import date

import pandas as pd
import pytest
from launch import command, command_json

import vi_heston
from vi_heston import InputError

RATE = {"rate": 0.04, "dividend": 0.01}
# The strike, the call's bid and ask, and the put's.
ROWS = [(95, 8.1, 8.3, 2.2, 2.4), (100, 5.1, 5.3, 4.2, 4.4), (105, 2.9, 3.1, 7.1, 7.3)]
STACKED = [(kind, k, *row[2 * i : 2 * i + 2]) for k, *row in ROWS for i, kind in enumerate(("call", "put"))]
WHERE = {"spot": 100, "date": "2025-12-19"}


def osi(kind, strike):
    return f"XYZ260320{kind[0].upper()}{1000 * strike:08}"


def lines(head, pattern, rows=STACKED, foot=""):
    return "\n".join([head, *(pattern(*row) for row in rows), foot])


def comma(text):
    return text.replace(".", ",")


def side(kind):
    return [{"strike": k, "bid": bid, "ask": ask} for own, k, bid, ask in STACKED if own == kind]


LAYOUTS = {
    "clean.csv": (lines("type,strike,expiry,bid,ask", "{},{},2026-03-20,{},{}".format), WHERE),
    "symbols.csv": (
        lines(
            "contractSymbol,lastTradeDate,lastPrice,bid,ask,impliedVolatility,stockPrice,date",
            lambda kind, k, b, a: f"{osi(kind, k)},2025-11-03 14:36:26+00:00,1,{b},{a},3.2,100,2025-12-19",
        ),
        {},
    ),
    "sides.csv": (
        lines(
            '\nXYZ Inc,Last: 100.00,Change: -0.3\n"Date: December 19, 2025 at 5:28 p.m. EST",Bid: 99.9,Ask: 100.1\n'
            "Expiration Date,Calls,Last Sale,Bid,Ask,Strike,Puts,Last Sale,Bid,Ask",
            lambda k, cb, ca, pb, pa: (
                f"Fri Mar 20 2026,{osi('c', k)},0,{cb},{ca},{k}.00,{osi('p', k)},-,{pb},{pa}"
            ),
            ROWS,
        ),
        {},
    ),
    "puts-first.csv": (
        lines(
            "Expiry: 20-Mar-2026\nPUTS,,,CALLS,\nBID,ASK,STRIKE,BID,ASK", "{3},{4},{0},{1},{2}".format, ROWS
        ),
        WHERE,
    ),
    "unlabelled.tsv": (
        lines("Expiry\tBid\tAsk\tStrike\tBid\tAsk", "20MAR26\t{3}\t{4}\t{0}\t{1}\t{2}".format, ROWS),
        WHERE,
    ),
    "prefixed.csv": (
        lines(
            "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]",
            "2025-12-19, 100, 2026-03-20, {1}, {2}, {0}, {3}, {4}".format,
            ROWS,
        ),
        {},
    ),
    "xyz-options-exp-2026-03-20-stacked.csv": (
        lines(
            "Strike,Bid,Mid,Ask,%Change,IV,Type,Time",
            "{1},${2},1,${3},unch,30.1%,{0},N/A".format,
            foot='"As of 12-19-2025 05:36pm"',
        ),
        {"spot": 100},
    ),
    "metrics.csv": (
        lines(
            "secid,date,exdate,cp_flag,strike_price,best_bid,best_offer",
            lambda kind, k, b, a: f"7,20251219,20260320,{kind[0].upper()},{1000 * k},{b},{a}",
        ),
        {"spot": 100},
    ),
    "deutsch.csv": (
        lines(
            "Stand: 19.12.2025;Basiswert: 100,00\nTyp;Basispreis;F\u00e4lligkeit;Geld;Brief",
            lambda kind, k, b, a: f"{kind.title()};{k},00;20.03.2026;{comma(f'{b};{a}')}",
        ),
        {},
    ),
    "francais.csv": (
        lines(
            "Sens;Prix d'exercice;\u00c9ch\u00e9ance;Achat;Vente",
            lambda t, k, b, a: comma(f"{t};{k};20/03/2026;{b};{a}"),
        ),
        WHERE,
    ),
    "sections.csv": (
        "\n".join(
            lines(
                f"{kind}s expiring March 20 2026\nStrike,Bid,Ask",
                "{1},{2},{3}".format,
                [r for r in STACKED if r[0] == kind],
            )
            for kind in ("call", "put")
        ),
        WHERE,
    ),
    "symbols.json": (
        json.dumps(
            {
                "timestamp": "2025-12-19 22:57:33",
                "data": {
                    "options": [{"option": osi(t, k), "bid": b, "ask": a} for t, k, b, a in STACKED],
                    "close": 99,
                    "current_price": 100,
                },
            }
        ),
        {},
    ),
    "nested.json": (
        json.dumps(
            {
                "quote": {"regularMarketPrice": 100},
                "options": [{"expirationDate": 1773964800, "calls": side("call"), "puts": side("put")}],
            }
        ),
        {"date": date(2025, 12, 19)},
    ),
    "titles.csv": (
        lines(
            "Ex-dividend: 2025-11-10,Next earnings: 2026-01-29\nUnderlying 30 day IV: 25,Close: 97.5,Last Trade: 100\n"
            "As of 2025-12-19\nStrike,Expiry,Call Bid,Put Bid,Put Ask,Call Ask",
            "{0},2026-03-20,{1},{3},{4},{2}".format,
            ROWS,
        ),
        {},
    ),
    "groups.csv": (
        lines(
            'Expiry Group,Exp. Date,Bid,Ask,Strike,Bid,Ask\n"March 20, 2026"',
            ",Mar 20,{1},{2},{0},{3},{4}".format,
            ROWS,
        ),
        WHERE,
    ),
    "keys.json": (
        json.dumps({"snapshots": {osi(t, k): {"latestQuote": {"bp": b, "ap": a}} for t, k, b, a in STACKED}}),
        WHERE,
    ),
    "columns.json": (
        pd.DataFrame(STACKED, columns=["type", "strike", "bid", "ask"]).assign(expiry="2026-03-20").to_json(),
        WHERE,
    ),
}


def read(tmp_path, text, name="chain.csv", **settings):
    (tmp_path / name).write_text(text)
    return vi_heston.quotes(tmp_path / name, **settings)


def assert_is_the_chain(found):
    assert sorted((q.type, q.strike, q.bid, q.ask) for q in found.quotes) == sorted(STACKED)
    assert {(q.status, q.expiry, q.maturity) for q in found.quotes} == {("ok", date(2026, 3, 20), 91 / 365)}
    assert found.spot == 100


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(tmp_path, name):
    text, settings = LAYOUTS[name]
    assert_is_the_chain(read(tmp_path, text, name, **settings))


def test_a_workbook_and_a_data_frame(tmp_path):
    frames = {
        f"{kind}s": pd.DataFrame(side(kind)).assign(Expiry=pd.Timestamp("2026-03-20"))
        for kind in ("call", "put")
    }
    with pd.ExcelWriter(tmp_path / "chain.xlsx") as book:
        for name, frame in frames.items():
            frame.to_excel(book, sheet_name=name, startrow=2, index=False)
    assert_is_the_chain(vi_heston.quotes(tmp_path / "chain.xlsx", **WHERE))
    assert_is_the_chain(vi_heston.quotes(pd.concat(frames, names=["type", None]), **WHERE))


def test_every_dropped_quote_has_its_reason(tmp_path):
    rows = {
        "put,100,2026-03-20,4.2,4.4": "ok",
        "put,100,2026-03-20,4.1,4.5": "duplicate",
        "put,100,2025-12-19,1,2": "expired",
        "put,60,2026-03-20,0,0.05": "no bid",
        "put,65,2026-03-20,-,N/A": "no bid",
        "put,70,2026-03-20,0.1,": "no ask",
        "put,95,2026-03-20,2.4,2.2": "crossed",
        "put,130,2026-03-20,28,29": "below intrinsic value",
        "call,50,2026-03-20,50.1,50.2": "below intrinsic value",
        "call,101,2026-03-20,120,121": "no implied volatility",
        "call,102,2026-03-20,abc,4": "unreadable bid",
        "call,99,2026-03-20,3,10,3,20": "misaligned",
        "swap,103,2026-03-20,3,4": "unreadable type",
        "call,104,2026-13-20,3,4": "unreadable expiry",
    }
    found = read(tmp_path, "\n".join(["type,strike,expiry,bid,ask", *rows]), changes=RATE, **WHERE)
    assert [(q.line, q.status) for q in found.quotes] == list(enumerate(rows.values(), 2))


@pytest.mark.parametrize("paid", [{"dividend": 0.06}, {"cash_dividends": [["2026-02-02", 2.5]]}])
@pytest.mark.parametrize("exercise", ["american", "european"])
def test_volatilities_and_prices_are_those_of_a_flat_model(paid, exercise):
    flat = {"rate": 0.05, "kappa": 1, "theta": 0.09, "sigma": 0, "rho": 0} | paid
    options = [
        {"type": t, "strike": k, "maturity": "2026-09-18", "exercise": exercise}
        for t in ("put", "call")
        for k in (85, 115)
    ]
    prices = [
        vi_heston.solve(vi_heston.Problem(model=flat, option=o, at=WHERE | {"variance": 0.09}))
        .points[0]
        .price
        for o in options
    ]
    frame, settings = pd.DataFrame(options), WHERE | {"changes": {"rate": 0.05} | paid}
    implied = vi_heston.quotes(frame.assign(price=prices), **settings).quotes
    assert [quote.implied_volatility for quote in implied] == pytest.approx([0.3] * 4, abs=1e-4)
    priced = vi_heston.quotes(frame.assign(**{"IV (%)": 30}), **settings).quotes
    assert [quote.price for quote in priced] == pytest.approx(prices, abs=2e-3)


def test_one_day_is_chosen_from_several(tmp_path):
    text = "date,type,strike,expiry,price\n2025-12-18,put,100,2026-03-20,4\n2025-12-19,put,100,2026-03-20,5"
    assert [quote.status for quote in read(tmp_path, text, **WHERE).quotes] == ["of another day", "ok"]
    with pytest.raises(InputError, match="Choose one with --date"):
        read(tmp_path, text, spot=100)


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        (LAYOUTS["clean.csv"][0], {"spot": 100}, "Add --date"),
        (LAYOUTS["clean.csv"][0], {"date": "2025-12-19"}, "Add --spot"),
        (LAYOUTS["clean.csv"][0], WHERE | {"spot": 0.1}, "far from the spot"),
        (LAYOUTS["clean.csv"][0], WHERE | {"changes": {"option.strike": 3}}, "cannot be set"),
        ("type,strike,expiry,price\nput,100,03/04/2026,4", WHERE, "line 2.*ambiguous"),
        ("strike,expiry,price\n100,2026-03-20,4", WHERE, "no quote has a readable type"),
        ("type,strike,maturity,iv\nput,100,1,25", WHERE, "in percent"),
        ("symbol,price\nABC260320P00100000,4\nXYZ260320P00100000,4", WHERE, "both ABC and XYZ"),
        ("symbol,price\nGOOG260320P00100000,4\nGOOGL260320P00100000,4", WHERE, "both GOOG and GOOGL"),
        ("16 Jan 2026\ntype,strike,price\nput,100,3\n20 Feb 2026\nput,100,4", {"spot": 100}, "Add --date"),
        (
            "type,strike,price\nExpiry: 2026-01-16\nput,100,3\nExpiry: 03/06/2026\nput,100,4",
            WHERE,
            "ambiguous",
        ),
        ("type,strike,expiry,price\nput,100,03.26,3", WHERE, "no quote has a readable expiry"),
        ("name,age\nx,3", WHERE, "no quotes were found"),
        ('{"options": [', WHERE, "cannot be read"),
    ],
)
def test_refusals(tmp_path, text, settings, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text, **settings)


def test_the_command_lists_every_quote_and_asks_for_a_rate(tmp_path):
    (file := tmp_path / "chain.csv").write_text(LAYOUTS["sides.csv"][0])
    first = command_json("quotes", file, "--set", "model.rate=4%", ranks=2)["quotes"][0]
    assert (first["expiry"], first["status"], 0.2 < first["implied_volatility"] < 0.3) == (
        "2026-03-20",
        "ok",
        True,
    )
    done = command("quotes", file)
    assert (done.returncode, "6 of 6 quotes kept" in done.stdout, "need a rate" in done.stderr) == (
        0,
        True,
        True,
    )
