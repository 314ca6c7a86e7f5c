"""A chain's units, grids, forwards and time stamps give Black's volatility back, or the true cause of a refusal."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from black_scholes import black

import vi_heston
from vi_heston import InputError
from vi_heston.market.unknowns import Unknowns

TODAY, RATE, VOLATILITY = date(2026, 2, 3), 0.04, 0.25
EUROPEAN = {"rate": RATE, "exercise": "european"}


def chain(counts=(0.25,), per_year=1, strikes=(95, 100, 105), types=("call", "put"), **market):
    spot = market.get("spot", 100)
    carry = market.get("carry", RATE)
    volatility = market.get("volatility", VOLATILITY)

    def price(kind, strike, years):
        return round(black(kind, spot * np.exp(carry * years), strike, years, volatility, RATE), 6)

    rows = [(kind, k, n, price(kind, k, n / per_year)) for n in counts for k in strikes for kind in types]
    return pd.DataFrame(rows, columns=["type", "strike", "maturity", "price"])


def dated(days=(30, 91), **market):
    frame = chain(days, 365, **market)
    return frame.assign(maturity=[TODAY + timedelta(count) for count in frame.maturity])


def volatilities(counts, value=VOLATILITY, **terms):
    return chain(counts, **terms).drop(columns="price").assign(iv=value)


@pytest.fixture
def read(tmp_path):
    def quotes(source, title="", changes=EUROPEAN, spot=100, **settings):
        text = source if isinstance(source, str) else source.to_csv(index=False)
        (tmp_path / "chain.csv").write_text(title + text, encoding="utf-8")
        return vi_heston.quotes(tmp_path / "chain.csv", changes=changes, spot=spot, **settings)

    return quotes


def assert_is_right(found, count, volatility=VOLATILITY):
    good = [quote.implied_volatility for quote in found.quotes if quote.status == "ok"]
    assert (found.fault, good) == (None, pytest.approx([volatility] * count, rel=1e-3))


def said(found):
    return " ".join(warning for warning in found.warnings if not warning.startswith("No dividend"))


@pytest.mark.parametrize(
    ("frame", "unit"),
    [
        (chain((1, 3, 6), 12, strikes=(100,)), "months"),
        (chain((1, 2, 3), 12), "months"),
        (chain((1, 2, 3), 12, carry=0), "months"),
        (chain((0.5, 1, 3), 12), None),
        (chain((1, 3, 6, 12), 12, types=("call",)), "months"),
        (chain((2, 7, 14, 28), 365, strikes=(99, 100, 101)), "days"),
        (chain((7.25, 30.25), 365, strikes=(98, 100, 102), types=("call",)), "days"),
        (volatilities((1, 3, 6, 12)), "months"),
        (volatilities((1, 7, 14, 21, 30)), "days"),
    ],
)
def test_months_and_days_are_not_read_as_years(read, frame, unit):
    with pytest.raises(InputError, match=f"likely cause.*--unit maturity={unit or ''}"):
        read(frame)
    assert_is_right(read(frame, units={"maturity": unit or "months"}), len(frame))


@pytest.mark.parametrize("counts", [(1, 2, 3, 5), (10,), (10, 15), (1, 3, 6)])
@pytest.mark.parametrize("carry", [RATE, 0])
def test_whole_years_that_parity_confirms_draw_no_warning(read, counts, carry):
    found = read(chain(counts, carry=carry))
    assert_is_right(found, 6 * len(counts))
    assert said(found) == ""


def test_whole_years_that_nothing_confirms_draw_a_warning(read):
    found = read(volatilities((1, 2, 5, 10)))
    assert_is_right(found, 24)
    assert "--unit maturity=years" in said(found)


@pytest.mark.parametrize(
    ("title", "heading", "counts", "per_year"),
    [
        ("", "Time to expiry (hours)", (400, 2800), 365 * 24),
        ("", "Maturity (trading days)", (21, 63), 252),
        ("", "T (days/365)", (0.25, 0.5), 1),
        ("", "Maturity (ACT/365)", (0.25, 0.5), 1),
        ("Maturities are in weeks\n", "tenor", (4, 13), 365 / 7),
        ("Expiry: front month, sorted by days to expiry\n", "maturity", (0.25, 0.5), 1),
    ],
)
def test_a_stated_unit_of_time_is_used(read, title, heading, counts, per_year):
    assert_is_right(read(chain(counts, per_year).rename(columns={"maturity": heading}), title), 12)


def test_prices_in_cents_are_converted_unless_the_strikes_are_in_cents_too(read):
    frame = chain()
    in_cents = frame.assign(price=100 * frame.price)
    assert_is_right(read(in_cents.rename(columns={"price": "Price (cents)"})), 6)
    assert_is_right(read(in_cents, "Prices in pence\n"), 6)
    assert_is_right(read(frame.rename(columns={"price": "Price (cents)", "strike": "Strike (cents)"})), 6)
    for labelled in (frame.rename(columns={"price": "Price (cents)"}), frame.assign(currency="BTC")):
        assert_is_right(found := read(labelled), 6)
        assert ("unit of its strikes" in said(found), found.reading.units["price"]) == (True, "currency")


@pytest.mark.parametrize(
    "headings",
    [
        {"maturity": "Time to expiry (minutes)"},
        {"maturity": "Tenor (fortnights)"},
        {"price": "Price (ticks)"},
        {"price": "IV (bp)"},
        {"strike": "Strike (% of forward)"},
    ],
)
def test_a_unit_that_is_not_understood_is_refused(read, headings):
    with pytest.raises(InputError, match=r"not understood.*--unit"):
        read(chain().rename(columns=headings))


ROWS = "90,0.25,0.25\n110,0.25,0.25\n"


@pytest.mark.parametrize(
    ("header", "years"),
    [
        ("strike \\ days,1,7\n", [1 / 365, 7 / 365]),
        ("Maturity in months\nstrike,1,3\n", [1 / 12, 0.25]),
        ("Delta Air Lines vols, spot price 100\nstrike,1M,3M\n", [1 / 12, 0.25]),
    ],
)
def test_a_grid_takes_its_unit_from_its_corner_or_title(read, header, years):
    assert [quote.maturity for quote in read(header + ROWS).quotes] == pytest.approx(2 * years)


PRICES = chain((1, 6), 12, (90, 100, 110), ("call",)).pivot(
    index="strike", columns="maturity", values="price"
)
PRICE_GRID = PRICES.add_suffix("M").to_csv()


@pytest.mark.parametrize("title", ["Prices of calls\n", "Call option values\n"])
def test_a_grid_of_prices_is_read_as_prices(read, title):
    assert_is_right(read(PRICE_GRID, title), 6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Delta,1M,3M\n" + ROWS, "by delta"),
        ("Tenor \\ Delta,25%,75%\n1M,0.25,0.25\n", "by delta"),
        ("Total variance\nstrike,1M,3M\n" + ROWS, "total variance"),
        ("Local volatility\nstrike,1M,3M\n" + ROWS, "local volatility"),
        (PRICE_GRID, "grow with the maturity as prices"),
        ("strike,1M,3M\n" + ROWS + "strike,1Y,2Y\n100,0.3,0.3\n", "line 4 is the header of a second grid"),
        ("strike,1M,3M\n" + ROWS + "Ask\nstrike,1M,3M\n" + ROWS, "line 5 is the header of a second grid"),
        ("tenor,20,25,30\n3M,0.27,0.25,0.24\n", "one side of the spot.*--unit strike"),
        ("Strike (% of forward),1Y,5Y\n" + ROWS, "shares of the forward"),
    ],
)
def test_a_grid_of_anything_else_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("column", "warning"),
    [
        ({"fwd": 25}, "far from the spot"),
        ({"Forward (points)": 99}, "not taken"),
        ({"future": "ESH6"}, "not taken"),
    ],
)
def test_a_column_that_holds_no_forwards_is_left_out(read, column, warning):
    assert_is_right(found := read(chain().assign(**column)), 6)
    assert warning in said(found)


def test_a_forward_far_from_the_spot_is_never_taken_in_silence(read):
    with pytest.raises(InputError, match=r"far from the spot.*--force"):
        read(chain().assign(fwd=25), forward="column")
    found = read(volatilities((0.25,)).assign(fwd=125))
    assert (found.quotes[0].forward, "far from the spot" in said(found)) == (125, True)


def test_a_column_named_for_the_calls_keeps_the_puts(read):
    wide = chain().pivot(index=["maturity", "strike"], columns="type", values="price").reset_index()
    sides = {
        f"{kind} {name}": wide[kind] + gap
        for kind in ("call", "put")
        for name, gap in (("bid", -0.1), ("ask", 0.1))
    }
    frame = wide[["maturity", "strike"]].assign(**sides)
    for columns in ({"bid": "call bid"}, {"ask": "put ask"}):
        assert_is_right(read(frame, columns=columns), 6)
    renamed = frame.rename(columns={"call bid": "buy"}).assign(**{"call bid": 1})
    assert "only one side is read" in said(
        read(renamed, changes=EUROPEAN | {"type": "call"}, columns={"bid": "buy"})
    )


def test_every_cell_of_a_rate_column_is_compared(read):
    assert "gives 0.05" in said(read(chain().assign(rate=[RATE] * 5 + [0.05])))


def test_one_odd_volatility_costs_at_most_its_own_quote(read):
    frame = volatilities((0.25,), types=("call",))
    assert_is_right(read(frame.assign(iv=["25%", "25", "0.25"])), 3)
    assert read(frame.assign(iv=[0.25, 25, 0.25])).counts == {"ok": 2, "volatility over 1000%": 1}
    assert read(frame.assign(iv=["#DIV/0!", 0.25, 0.25])).counts == {
        "ok": 2,
        "unreadable implied volatility": 1,
    }


def test_a_missing_expiry_among_single_rows_is_not_filled(read):
    frame = chain((0.25, 0.5, 0.75), strikes=(100,), types=("call",))
    assert read(frame.assign(maturity=[0.25, None, 0.75])).counts == {"ok": 2, "no expiry": 1}


@pytest.mark.parametrize("seconds", [range(12), [0] * 6 + [30] * 6], ids=["by row", "by expiry"])
@pytest.mark.parametrize("later", ["10:01", "15:00"])
def test_a_snapshot_may_have_many_time_stamps(read, seconds, later):
    frame = pd.concat(
        dated(spot=spot).assign(spot=spot, timestamp=[f"{TODAY} {clock}:{second:02}" for second in seconds])
        for clock, spot in (("10:00", 100), (later, 101))
    )
    for day, spot in ((None, 101), (f"{TODAY} 10:00", 100)):
        assert_is_right(found := read(frame, spot=None, date=day), 12)
        assert (found.spot, found.date, "2 snapshots" in said(found)) == (spot, TODAY, True)


def test_time_stamps_of_several_days_need_a_choice(read):
    days = {TODAY: 100, TODAY + timedelta(1): 103}
    frame = pd.concat(
        dated(spot=spot).assign(spot=spot, timestamp=f"{day} 10:00") for day, spot in days.items()
    )
    with pytest.raises(InputError, match=r"time stamps fall on days.*--date"):
        read(frame, spot=None)
    assert read(frame, spot=None, date=TODAY).spot == 100


def test_unusual_but_good_chains_draw_only_a_warning(read):
    for types in (("call", "put"), ("call",)):
        calm = chain(strikes=(95.75, 96, 96.25), types=types, spot=96, carry=0, volatility=0.008)
        assert_is_right(read(calm, spot=96, changes=EUROPEAN | {"dividend": RATE}), len(calm), 0.008)
    assert_is_right(found := read(chain().assign(volatility=0.17)), 6)
    assert "17.0%" in said(found)
    assert_is_right(found := read(volatilities((0.05,), 3.4, strikes=(90, 100, 110))), 6, 3.4)
    assert "--unit implied_volatility=fraction" in said(found)
    with pytest.raises(InputError, match="in percent"):
        read(volatilities((0.05,), 3.4, strikes=(99, 100, 101)))


def test_a_dividend_that_is_not_given_is_the_first_cause(read):
    found = read(dated((7, 30), strikes=(98, 100, 102), spot=99), changes={"rate": RATE}, date=TODAY)
    assert "likely cause is that a dividend of about 1 is paid" in found.fault


@pytest.mark.parametrize("month", ["202603", "2603", "2026-03", "Mar 26"])
def test_a_contract_month_needs_a_day(read, month):
    frame = chain().assign(maturity=month)
    with pytest.raises(InputError, match="an expiry needs its day"):
        read(frame, date=TODAY)
    assert_is_right(read(frame, changes=EUROPEAN | {"maturity": 0.25}), 6)


def test_a_negative_spot_is_named(read):
    with pytest.raises(InputError, match="spot as -100, but a spot is above 0"):
        read(chain().assign(spot=-100), spot=None)


def test_one_key_bounds_each_of_its_parameters_within_its_own_limits():
    unknowns = Unknowns.of(vi_heston.load("bates"), (), (), {"jumps.std": (0.1, 0.2), "jumps": (-0.5, 0.5)})
    bounds = dict(zip(unknowns.names, zip(unknowns.lower, unknowns.upper, strict=True), strict=True))
    assert [bounds[f"jumps.{name}"] for name in ("intensity", "mean", "std")] == [
        (1e-4, 0.5),
        (-0.5, 0.5),
        (0.1, 0.2),
    ]
