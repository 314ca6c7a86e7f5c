"""Chains with Black's prices, written in ways that are easy to misread. Each gives its volatility or its cause."""

import json
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from black_scholes import black
from launch import command, command_json

import vi_heston
from vi_heston import InputError

TODAY, RATE, VOLATILITY = date(2026, 2, 3), 0.03, 0.32
EUROPEAN = {"rate": RATE, "dividend": 0, "exercise": "european"}


def chain(
    spot=200.0, days=(14, 63, 189), moneyness=(0.8, 0.95, 1, 1.05, 1.2), volatility=VOLATILITY, carry=RATE
):
    rows = []
    for count in days:
        forward, expiry = spot * np.exp(carry * count / 365), TODAY + timedelta(count)
        for strike in (round(m * 200) for m in moneyness):
            for kind in ("call", "put"):
                price = black(kind, forward, strike, count / 365, volatility, RATE)
                rows.append([kind, strike, expiry.isoformat(), count, 0.999 * price, 1.001 * price, forward])
    return pd.DataFrame(rows, columns=["type", "strike", "expiry", "count", "bid", "ask", "f"])


CLEAN = ["type", "strike", "expiry", "bid", "ask"]


@pytest.fixture
def read(tmp_path):
    def quotes(source, name="chain.csv", changes=EUROPEAN, spot=200, date=TODAY, **settings):
        text = source if isinstance(source, str) else source.to_csv(index=False)
        (tmp_path / name).write_text(text)
        return vi_heston.quotes(tmp_path / name, changes=changes, spot=spot, date=date, **settings)

    return quotes


def assert_is_right(found, count=30, volatility=VOLATILITY):
    good = [quote.implied_volatility for quote in found.quotes if quote.status == "ok"]
    assert (found.fault, good) == (None, pytest.approx([volatility] * count, abs=2e-5))


def test_a_good_chain_draws_no_warning_and_says_how_it_was_read(read):
    found = read(chain()[CLEAN].assign(last=1, volume=5, multiplier=100))
    assert_is_right(found)
    assert found.warnings == ()
    assert (found.reading.sources["bid"], found.reading.units["maturity"]) == ("column 'bid'", "dates")
    assert (found.reading.units["exercise"], found.reading.unused) == ("European", ["last", "multiplier"])


def scaled(factor):
    return chain().assign(bid=lambda c: c.bid * factor, ask=lambda c: c.ask * factor)[CLEAN]


UNITS = {
    "coins": (scaled(1 / 200), {"price": "underlying"}),
    "cents": (scaled(100), {"price": "cents"}),
    "days": (chain().assign(expiry=lambda c: c["count"])[CLEAN], {"maturity": "days"}),
    "days of a volatile share": (
        chain(days=(7, 14, 21), moneyness=(0.97, 0.98, 1, 1.02, 1.03)).assign(expiry=lambda c: c["count"])[
            CLEAN
        ],
        {"maturity": "days"},
    ),
    "days past a hundred": (
        chain(days=(120, 240, 400)).assign(expiry=lambda c: c["count"])[CLEAN],
        {"maturity": "days"},
    ),
    "percent": (chain()[CLEAN[:3]].assign(iv=100 * VOLATILITY), {"implied_volatility": "percent"}),
}


@pytest.mark.parametrize("name", UNITS)
def test_a_wrong_unit_is_named_and_can_be_stated(read, name):
    frame, units = UNITS[name]
    ((quantity, unit),) = units.items()
    with pytest.raises(InputError, match=f"likely cause.*--unit {quantity}={unit}"):
        read(frame)
    assert_is_right(read(frame, units=units))
    assert f"{quantity}={unit}" in read(frame, force=True).fault


def test_small_percentages_are_caught_and_high_fractions_are_not(read):
    frame = chain(days=(63, 189))[CLEAN[:3]]
    with pytest.raises(InputError, match="in percent"):
        read(frame.assign(iv=4.1))
    assert_is_right(read(frame.assign(iv=1.4)), 20, 1.4)
    assert_is_right(read(frame.assign(iv=4.1), units={"iv": "fraction"}), 20, 4.1)


def test_the_vendors_volatility_shows_months_and_prices_out_of_the_money_in_coins(read):
    frame = chain(days=(365 / 12, 365 / 4), moneyness=(0.95, 1, 1.05))
    with pytest.raises(InputError, match=r"file's own are 32\.0%.*maturity=months"):
        read(frame.assign(expiry=(frame["count"] * 12 / 365).round(), iv=32)[[*CLEAN, "iv"]])
    wings = scaled(1 / 200).query("type == 'put' and strike == 160").assign(mark_iv=32)
    with pytest.raises(InputError, match="price=underlying"):
        read(wings)


FAULTS = {
    "the spot of another moment": (chain(spot=198.5)[CLEAN], EUROPEAN, r"another moment.*--spot 198\.5"),
    "European as American": (
        chain(days=(365, 730), moneyness=(0.9, 1, 1.6, 1.9))[CLEAN],
        {"rate": RATE, "dividend": 0},
        "options are European",
    ),
    "calls as puts": (
        chain().replace({"call": "put", "put": "call"})[CLEAN],
        EUROPEAN,
        "calls and puts are the wrong",
    ),
    "bids as asks": (
        chain().rename(columns={"bid": "ask", "ask": "bid"})[CLEAN],
        EUROPEAN,
        "the ask are the wrong",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_chain_that_contradicts_itself_is_warned_of_and_not_fitted(read, name):
    frame, changes, cause = FAULTS[name]
    found = read(frame, changes=changes)
    assert found.fault in found.warnings
    with pytest.raises(InputError, match=f"{cause}.*--force"):
        vi_heston.calibrate(frame, spot=200, date=TODAY, changes=changes)


def test_force_fits_it_with_the_warning():
    frame = chain(spot=198.5, days=(14, 189))[CLEAN]
    found = vi_heston.calibrate(frame, spot=200, date=TODAY, changes=EUROPEAN, force=True)
    assert "fails a check" in " ".join(found.warnings)


def test_forwards_come_from_a_column_or_from_parity(read):
    frame, unknown = chain(carry=-0.04), {"rate": RATE, "exercise": "european"}
    for found, source in (
        (read(frame[CLEAN].assign(forward=frame.f), changes=unknown), "column 'forward'"),
        (read(frame.drop(columns="count"), columns={"forward": "f"}), "column 'f'"),
        (read(frame[CLEAN], changes=unknown), "put-call parity"),
        (read(frame[CLEAN], forward="parity"), "put-call parity"),
    ):
        assert_is_right(found)
        assert found.reading.sources["forward"] == source
        assert [quote.forward for quote in found.quotes] == pytest.approx(list(frame.f), rel=1e-9)
    assert "Put-call parity puts the forward" in " ".join(
        read(frame[CLEAN], changes=unknown, forward="none").warnings
    )
    fit = vi_heston.calibrate(frame[CLEAN], spot=200, date=TODAY, changes=unknown)
    assert [value for _, value in fit.problem.model.dividend] == pytest.approx([RATE + 0.04] * 3)


def test_parity_allows_for_early_exercise(read):
    frame = chain(days=(189, 365), moneyness=(0.95, 1, 1.05))[CLEAN[:3]]
    priced = read(frame.assign(iv=VOLATILITY), changes={"rate": 0.07, "dividend": 0.025}).to_frame()
    found = read(frame.assign(price=priced.price), changes={"rate": 0.07}, forward="parity")
    assert [quote.forward for quote in found.quotes] == pytest.approx(
        list(200 * np.exp(0.045 * priced.maturity)), 1e-4
    )


def symbol(row, root="XYZ"):
    return f"{root}{row.expiry[2:].replace('-', '')}{row.type[0].upper()}{1000 * row.strike:08}"


def test_coins_have_their_terms_in_their_names_and_a_forward_for_each_expiry(read):
    frame = chain(carry=0.11)
    names = [
        f"ETH-{date.fromisoformat(r.expiry):%-d%b%y}-{r.strike}-{r.type[0]}".upper()
        for r in frame.itertuples()
    ]
    coins = (
        frame[["bid", "ask"]].div(frame.f * np.exp(-RATE * frame["count"] / 365), axis=0).add_suffix("_price")
    )
    book = coins.assign(
        instrument_name=names, quote_currency="ETH", underlying_price=frame.f, index_price=200
    )
    for columns in (book.columns, book.columns[:-1]):
        found = read(book[columns], changes={"rate": RATE}, spot=None)
        assert_is_right(found)
        assert (found.quotes[0].exercise, found.reading.units["bid"]) == ("european", "underlying")


def test_snapshots_side_by_side_are_taken_whole(read):
    early, late = chain(), chain(spot=197)
    frame = early[CLEAN[:3]].assign(bid_1545=early.bid, ask_1545=early.ask, active_underlying_price_1545=200)
    frame = frame.assign(
        bid_eod=late.bid, ask_eod=late.ask, underlying_bid_eod=196.9, underlying_ask_eod=197.1
    )
    for settings in (
        {"spot": None},
        {"spot": 197},
        {"spot": 200},
        {"spot": None, "columns": {"bid": "bid_1545"}},
    ):
        assert_is_right(read(frame, **settings))


@pytest.mark.parametrize("has_times", [True, False])
def test_so_are_snapshots_one_below_another(read, has_times):
    moments = {"9:45": 200, "12:00": 202, "15:30": 201}
    frame = pd.concat(chain(s)[CLEAN].assign(spot=s, quote_time=f"{TODAY} {t}") for t, s in moments.items())
    frame = frame if has_times else frame.drop(columns="quote_time")
    noon = {"date": f"{TODAY} 12:00", "spot": None} if has_times else {"spot": 202}
    for settings, spot in (({"spot": None}, 201), (noon, 202)):
        found = read(frame, **settings)
        assert_is_right(found)
        assert (found.spot, found.counts["of another time"], "3 snapshots" in found.warnings[0]) == (
            spot,
            60,
            True,
        )


def test_quotes_with_times_of_their_own_are_one_chain(read):
    assert_is_right(
        read(chain()[CLEAN].assign(quote_time=[f"{TODAY} 15:{minute:02}" for minute in range(30)]))
    )


def test_morning_settlement_is_told_from_evening(read):
    evening = chain(days=(3,), moneyness=(1,))
    morning = chain(days=(3 - 6.5 / 24,), moneyness=(1,)).assign(expiry=evening.expiry)
    roots = [
        own.assign(symbol=own.apply(symbol, axis=1, root=root))
        for own, root in ((morning, "SPX"), (evening, "SPXW"))
    ]
    assert_is_right(read(pd.concat(roots)[["symbol", "bid", "ask"]], changes={"rate": RATE}), 4)


def test_adjusted_roots_are_dropped_and_an_empty_chain_exits_2(read, tmp_path):
    frame = chain()[CLEAN]
    assert (
        read(pd.concat([frame.assign(root="XYZ1"), frame.assign(root="XYZ")])).counts["adjusted contract"]
        == 30
    )
    assert_is_right(read(frame.assign(root="VOW3")))
    found = read(frame.assign(symbol=frame.apply(symbol, axis=1, root="XYZ1")))
    assert found.counts == {"adjusted contract": 30}
    done = command("quotes", tmp_path / "chain.csv", "--spot", 200, "--date", TODAY)
    assert (done.returncode, "is kept: 30 adjusted contract" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("title", "change", "exercise"),
    [
        ("Exercise: European\n", {}, "european"),
        ("European-style options on XYZ\n", {}, "european"),
        ("European Wax Center\n", {}, "american"),
        ("", {"underlying_symbol": "^SPX"}, "european"),
        ("", {"type": lambda c: c.type.map({"call": "CE", "put": "PE"})}, "european"),
    ],
)
def test_the_file_may_say_that_its_options_are_european(read, title, change, exercise):
    found = read(title + chain()[CLEAN].assign(**change).to_csv(index=False), changes={})
    assert {quote.exercise for quote in found.quotes} == {exercise}


def test_rates_in_the_file_are_named_unless_they_are_the_ones_in_use(read):
    frame = chain()[CLEAN]
    warnings = " ".join(read("Dividend yield 2.5%\n" + frame.assign(rate=0.011).to_csv(index=False)).warnings)
    assert "column 'rate' gives 0.011" in warnings and "'Dividend yield' gives 2.5%" in warnings
    assert read(frame.assign(rate=100 * RATE, dividend=0)).warnings == ()


def stamp(day, hour):
    return int((datetime(day.year, day.month, day.day, tzinfo=UTC) + timedelta(hours=hour)).timestamp())


def test_time_stamps_are_dated_at_the_exchange_or_asked_about(read):
    frame = chain()[CLEAN]

    def expiring_at(hour):
        return frame.assign(expiry=[1000 * stamp(date.fromisoformat(day), hour) for day in frame.expiry])

    for hour in (0, 8, 21):
        assert_is_right(read(expiring_at(hour).to_json(orient="records"), "chain.json"))
    with pytest.raises(InputError, match=r"ambiguous.*--timezone"):
        read(expiring_at(-9))
    assert_is_right(read(expiring_at(-9), timezone="Asia/Tokyo"))
    options = frame.assign(symbol=frame.apply(symbol, axis=1))[["symbol", "bid", "ask"]].to_dict("records")
    evening = {"underlying": {"quoteTime": 1000 * stamp(TODAY, 25)}, "options": options}
    assert read(json.dumps(evening), "chain.json", date=None).date == TODAY


def wide(frame=None):
    """One expiry, with the calls' and the puts' columns side by side."""
    own = (chain(days=(63,)) if frame is None else frame).pivot(
        index="strike", columns="type", values=["bid", "ask"]
    )
    return [
        (strike, *(row[name, kind] for kind in ("call", "put") for name in ("bid", "ask")))
        for strike, row in own.iterrows()
    ]


def lines(pattern):
    return "\n".join(pattern.format(*row) for row in wide())


LAYOUTS = {
    "option-chain-XYZ-07-Apr-2026.csv": (
        "CALLS,,PUTS\n,BID,ASK,STRIKE,BID,ASK,\n" + lines(",{1},{2},{0},{3},{4},") + "-",
        {},
    ),
    "blocks.csv": (
        "Option quote for XYZ on 2/3/26 16:05:00\n\nUNDERLYING\nLAST,LX,BID,ASK\n200.00,N,199.9,200.1\n\n"
        "Yield,Ex Div.Date\n0.00%,1/14/26\n\nTheo date,Theo stock price\n2/5/26, 0.00$\n\n7 APR 26  (63)  100\n"
        "BID,ASK,Exp,Strike,BID,ASK\n" + lines("{1},{2},7 APR 26,{0},{3},{4}"),
        {"spot": None, "date": None},
    ),
    "prices.csv": (
        ",Date,Strike,Call,Maturity,Put\n"
        + "\n".join(f"0,{TODAY},{k},{(a + b) / 2},2026-04-07,{(c + d) / 2}" for k, a, b, c, d in wide()),
        {"date": None},
    ),
    "order.csv": (
        "date,expiry,strike,c_bid,c_ask,p_bid,p_ask\n" + lines("2/3/2026,4/7/2026,{},{},{},{},{}"),
        {},
    ),
    "serials.csv": (
        "date,expiry,strike,c_bid,c_ask,p_bid,p_ask\n" + lines("46056,46119,{},{},{},{},{}"),
        {"date": None},
    ),
    "tenors.csv": ("tenor,strike,c_bid,c_ask,p_bid,p_ask\n" + lines("9W,{},{},{},{},{}"), {"date": None}),
    "unit.csv": (
        "Expiry (days),strike,c_bid,c_ask,p_bid,p_ask\n" + lines("63,{},{},{},{},{}"),
        {"date": None},
    ),
    "merged.csv": ("expiry,strike,c_bid,c_ask,p_bid,p_ask\n2026-04-07" + lines(",{},{},{},{},{}"), {}),
    "total.csv": (
        "name,expiry,spot,strike,c_bid,c_ask,p_bid,p_ask\n"
        + lines("X,2026-04-07,200,{},{},{},{},{}")
        + "\nTotal,,1000,1000,9,9,9,9",
        {"spot": None},
    ),
    "named.csv": (
        "Until,Level,Call Buy,Call Sell,Put Buy,Put Sell,Bid\n" + lines("2026-04-07,{},{},{},{},{},1"),
        {
            "columns": {
                "expiry": "until",
                "strike": "Level",
                "bid": ["Call Buy", "Put Buy"],
                "ask": ["Call Sell", "Put Sell"],
            }
        },
    ),
    "captions.json": (
        json.dumps(
            {
                "headers": {"strike": "Strike", "c_Bid": "Bid", "c_Ask": "Ask"},
                "rows": [
                    dict(
                        zip(("strike", "c_Bid", "c_Ask", "p_Bid", "p_Ask"), row, strict=True),
                        expiry="2026-04-07",
                    )
                    for row in wide()
                ],
            }
        ),
        {},
    ),
    "lists.json": (
        json.dumps(
            {"strikes": [1, 2], "quote": {"bid": 199}, "options": chain(days=(63,))[CLEAN].to_dict("records")}
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    text, settings = LAYOUTS[name]
    assert_is_right(read(text, name, **settings), 10)


def test_a_blank_expiry_among_written_ones_is_not_guessed(read):
    frame = chain()[CLEAN]
    frame.loc[10, "expiry"] = ""
    assert read(frame).counts == {"ok": 29, "no expiry": 1}


@pytest.mark.parametrize(
    "text",
    [
        "strike,3M,6M\n180,0.31,0.29\n220,0.27,0.26\n",
        "Volatilities in %\n;90%;110%\n3M;31,0;27,0\n6M;29,0;26,0\n",
        "Moneyness (%),3M,6M\n90,0.31,0.29\n110,0.27,0.26\n",
        "K/S,3M,6M\n0.9,0.31,0.29\n1.1,0.27,0.26\n",
        "maturity/strike,180,220\n0.25,31%,27%\n0.5,29%,26%\n",
        "K,0.25,0.5,1Y\n180,0.31,0.29,\n220,0.27,0.26,-\nSource: ours\n",
    ],
)
def test_a_grid_of_volatilities(read, text):
    found = read(text, changes={"rate": RATE})
    assert {(q.type, q.exercise, q.strike, q.maturity, q.implied_volatility) for q in found.quotes} == {
        (kind, "european", strike, maturity, volatility)
        for kind, strike, row in (("put", 180, (0.31, 0.29)), ("call", 220, (0.27, 0.26)))
        for maturity, volatility in zip((0.25, 0.5), row, strict=True)
    }


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        ("tenor,25D Put,ATM,25D Call\n1M,0.1,0.09,0.1\n", {}, "by delta"),
        (",0.25,0.5\n180,0.3,0.3\n", {}, "which side has the strikes"),
        (
            None,
            {"columns": {"bid": "Geld"}},
            "no column 'Geld' to give bid. Its headings are: 'type', 'strike'",
        ),
        (None, {"columns": {"size": "bid"}}, "--column size is not known"),
        (None, {"units": {"price": "days"}}, "one of currency, cents, underlying"),
        (None, {"timezone": "Mars"}, "a zone's name"),
        (None, {"forward": "column"}, "needs a column of forwards"),
        (None, {"expiries": "1Y:1M"}, "LOW:HIGH"),
        (None, {"exclude": ["put 201"]}, "names no quote"),
    ],
)
def test_refusals(read, text, settings, cause):
    with pytest.raises(InputError, match=cause):
        read(text or chain()[CLEAN], **settings)


def test_filters_and_named_quotes(read):
    frame = chain()[CLEAN]
    frame = frame.assign(symbol=frame.apply(symbol, axis=1))
    named = ["put 200 2026-04-07", frame.symbol[16], 15]
    for expiries in ("1M:3M", "2026-04-07", (0.1, date(2026, 4, 7))):
        found = read(frame, expiries=expiries, moneyness="90%:1.05", exclude=named)
        assert found.counts == {
            "outside the expiries": 20,
            "outside the moneyness": 4,
            "left out": 3,
            "ok": 3,
        }


def test_the_commands_flags(tmp_path):
    frame = chain().rename(columns={"bid": "Buy"})[["type", "strike", "count", "Buy", "ask"]]
    frame.to_csv(file := tmp_path / "chain.csv", index=False)
    flags = ("--spot", 200, "--set", f"rate={RATE}", "--set", "exercise=european", "--moneyness", "0.9:1.1")
    flags += ("--column", "bid=Buy", "--column", "maturity=count", "--unit", "maturity=days")
    found = command_json("quotes", file, *flags, ranks=2)
    assert (found["counts"]["ok"], found["reading"]["units"]["maturity"], found["fault"]) == (
        18,
        "days",
        None,
    )
    assert "column 'Buy'" in command("quotes", file, *flags).stdout
