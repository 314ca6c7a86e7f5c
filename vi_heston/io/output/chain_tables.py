"""This module lays quotes and fits out as text, for the terminal and the report."""

from collections import Counter

from vi_heston.io.output.formats import Table, duration, error_bar, general
from vi_heston.market.calibration import Calibration
from vi_heston.market.quotes import Quotes, Reading, Source


def quotes_table(read: Quotes) -> Table:
    good = [quote for quote in read.quotes if quote.status == "ok"]
    numbers = {"strike": 10, "maturity": 4, "bid": 8, "ask": 8, "price": 8, "implied_volatility": 4}
    shown = [name for name in ("type", "expiry", *numbers) if any(getattr(quote, name) for quote in good)]
    rows = [
        [general(getattr(q, n), numbers[n]) if n in numbers else str(getattr(q, n) or "-") for n in shown]
        for q in good
    ]
    return [name.replace("_volatility", " vol") for name in shown], rows


def _dropped(counts: dict[str, int]) -> str:
    reasons = ", ".join(f"{count:,} {status}" for status, count in counts.items() if status != "ok")
    return f" Dropped: {reasons}." if reasons else ""


def quotes_footer(read: Quotes) -> str:
    where = f"spot {read.spot:g}" + (f" on {read.date}" if read.date else "")
    styles = " and ".join(sorted({quote.exercise.title() for quote in read.quotes if quote.status == "ok"}))
    kept = read.counts.get("ok", 0)
    return f"{kept:,} of {len(read.quotes):,} quotes kept{f', {styles}' * bool(kept)}; {where}.{_dropped(read.counts)}"


def reading_table(reading: Reading) -> Table:
    rows = [
        [name.replace("_", " "), reading.units.get(name, ""), source]
        for name, source in reading.sources.items()
    ]
    return ["quantity", "read as", "from"], rows


def reading_footer(reading: Reading, source: Source) -> str:
    unused = [f"Columns that could matter, but are not read: {', '.join(map(repr, reading.unused))}."]
    checksum = f"Read from {source.file}, whose SHA-256 checksum begins {source.sha256[:12]}."
    return "\n".join([*reading.notes, *(unused if reading.unused else ()), checksum])


def parameter_table(fit: Calibration) -> Table:
    """Tabulate the parameters, and how far a fit to European prices at the same volatilities moves each."""
    rows = []
    for name, value in fit.parameters.items():
        note = "on a bound" if name in fit.on_bounds else "not determined" if name in fit.undetermined else ""
        is_shift = name in ("rate", "dividend") and isinstance(getattr(fit.problem.model, name), tuple)
        note = ", ".join(filter(None, ["a parallel shift of the curve" * is_shift, note]))
        moved = [general(fit.short_cut[name] - value, 2)] if fit.short_cut else []
        rows.append([name, general(value), error_bar(fit.standard_errors[name]), *moved, note])
    return [
        "parameter",
        "value",
        "standard error",
        *["European short cut moves it by"] * bool(fit.short_cut),
        "",
    ], rows


def residual_table(fit: Calibration, most: int | None = None) -> Table:
    """Tabulate the residuals; with `most`, only that many of the worst by their weights."""

    def miss(row: dict) -> float:
        if fit.weights == "spread":
            return float(abs(row["residual"]) / (row["spread"] or 1e-5 * row["strike"]))
        return float(abs((row["model_volatility"] or 0) - row["implied_volatility"]))

    numbers = {
        "strike": 10,
        "quoted_price": 6,
        "price": 6,
        "residual": 2,
        "spread": 3,
        "implied_volatility": 4,
        "model_volatility": 4,
    }
    rows = [
        [
            row["type"],
            row["expiry"] or general(row["maturity"], 4),
            *(general(row[name], digits) for name, digits in numbers.items()),
        ]
        for row in (sorted(fit.quotes, key=miss, reverse=True)[:most] if most else fit.quotes)
    ]
    return [
        "type",
        "expiry",
        "strike",
        "quote",
        "model",
        "residual",
        "spread",
        "quoted vol",
        "model vol",
    ], rows


def fit_footer(fit: Calibration) -> str:
    stats, at = fit.stats, fit.problem.at
    inside = (
        "" if stats["inside_spread"] is None else f"; {stats['inside_spread']:.0%} are inside their spreads"
    )
    return (
        f"{len(fit.quotes):,} quotes, weighted by {fit.weights}, are missed by {stats['median_volatility_points']:.2g} "
        "volatility points (median; root mean square "
        f"{stats['rms_volatility_points']:.2g}){inside}.{_dropped(Counter(row['status'] for row in fit.dropped))}\n"
        f"Spot {at.spot[0]:g}{f' on {at.date}' if at.date else ''}; {stats['solves']:,} solves, {duration(stats)}"
    )
