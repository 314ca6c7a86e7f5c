"""This module turns a file of quotes and the user's settings into clean quotes or a fit. `market/` does the work."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston.engines import make_run
from vi_heston.engines.run import Progress, Run
from vi_heston.engines.support import require_support
from vi_heston.errors import InputError, invalid, keeping
from vi_heston.io.input.aliases import dotted_key, require_known
from vi_heston.io.input.chain.choices import Choices
from vi_heston.io.input.chain.reader import read_chain
from vi_heston.io.input.chain.selection import selected
from vi_heston.io.input.chain.snapshots import clock_in
from vi_heston.io.input.problem_file import build_problem, read_tables
from vi_heston.io.input.text_values import clean_changes
from vi_heston.io.storage.fit_folder import FitFolder
from vi_heston.market.calibration import Calibration, fit
from vi_heston.market.carry import FORWARDS, Examined, Given, examine
from vi_heston.market.quotes import Chain, Quote, Quotes, screened
from vi_heston.market.unknowns import Unknowns, name_of
from vi_heston.parallel import Comm, on_first_rank
from vi_heston.problem import At, Problem
from vi_heston.problem.calendar import dated
from vi_heston.problem.problem import set_keys

_CURVES = ("rate", "dividend", "cash_dividends")
_FOR_QUOTES = (
    "option.exercise",
    "option.type",
    "option.maturity",
    "at.spot",
    "at.date",
    "at.day_count",
    "at.variance",
)
_HESTON = {"kappa": 2.0, "theta": 0.04, "sigma": 0.6, "rho": -0.5}
_JUMPS = {"merton": {"mean": -0.1, "std": 0.15}, "kou": {"p_up": 0.3, "decay_up": 15.0, "decay_down": 8.0}}
_NO_RATE = "Add the rate, as in --set model.rate=0.04; a curve [[time, rate], ...] will do too."


def _settings(changes: Mapping[str, Any] | None, spot: Any, day: Any) -> dict[str, Any]:
    named = {"at.spot": spot, "at.date": day}
    given = clean_changes(
        {**(changes or {}), **{key: value for key, value in named.items() if value is not None}}
    )
    require_known(given)
    if others := [key for key in given if key.startswith(("option", "at")) and key not in _FOR_QUOTES]:
        raise InputError(f"{others[0]} cannot be set for quotes. These can: {', '.join(_FOR_QUOTES)}.")
    for key, allowed in (("option.exercise", ("american", "european")), ("option.type", ("put", "call"))):
        if given.get(key) not in (None, *allowed):
            raise invalid(key, given[key], " or ".join(f'"{word}"' for word in allowed))
    own: dict[str, Any] = {key[3:]: v for key, v in given.items() if key.startswith("at.") and v is not None}
    own.setdefault("spot", 1)
    own.setdefault("variance", 0)
    at = At(**own)
    if at.spot[1:] or at.variance[1:]:
        raise InputError("at.spot and at.variance must each be one number for quotes.")
    known = {"at.spot": at.spot[0], "at.date": dated("--date", at.date), "at.day_count": at.day_count}
    return {
        key: known.get(key, value)
        for key, value in given.items()
        if value is not None or key.startswith("model.")
    }


@dataclass(frozen=True)
class _Request:
    """This holds the arguments that `quotes` and `calibrate` share."""

    source: Any
    given: Mapping[str, Any]
    """These are the dotted keys that the user set, the spot and the date among them."""
    clock: tuple[int, int] | None
    choices: Choices
    forward: str | None
    expiries: Any
    moneyness: Any
    exclude: Collection[Any]
    force: bool

    def chain(self) -> Chain:
        if self.forward not in (None, *FORWARDS):
            raise invalid("--forward", self.forward, f"one of {', '.join(FORWARDS)}")
        chain = read_chain(self.source, self.given, self.choices, self.clock)
        return selected(chain, self.expiries, self.moneyness, self.exclude, self.given.get("at.day_count"))

    def examined(
        self, chain: Chain, tables: Mapping[str, Any], folder: Path | None, freed: Collection[str]
    ) -> Examined:
        """Check the chain under the first guess in `tables`. `freed` are the names that a fit may move."""
        model = set_keys(tables, self.given)["model"]
        carry = Given(
            rate="rate" in model,
            dividends=bool(model.keys() & {"dividend", "cash_dividends"}),
            fits_dividends=any(name.startswith(("rate", "dividend", "cash_dividends")) for name in freed),
            forward=self.forward or ("column" if self.choices.is_named("forward") else None),
        )
        given = {**self.given, **({} if carry.rate else {"model.rate": 0.0})}
        return examine(chain, _market(chain, screened(chain), tables, given, folder), carry, self.force)


def _market(
    chain: Chain,
    quotes: Sequence[Quote],
    tables: Mapping[str, Any],
    given: Mapping[str, Any],
    folder: Path | None,
) -> Problem:
    """Build a problem with the model and the spot, and an option at the money to stand for the quotes."""
    changes = {key: value for key, value in given.items() if not key.startswith("option.")}
    model = set_keys(tables, changes)["model"]
    guesses = {"rho": _HESTON["rho"]} if "variance_process" in model else _HESTON
    changes |= {f"model.{name}": value for name, value in guesses.items() if name not in model}
    if isinstance(jumps := model.get("jumps"), Mapping):
        usual = {"intensity": 0.3} | _JUMPS.get(jumps.get("law", "merton"), {})
        changes |= {f"model.jumps.{name}": value for name, value in usual.items() if name not in jumps}
    good = sorted((quote for quote in quotes if quote.status == "ok"), key=lambda quote: quote.maturity or 0)
    option = {"type": "put", "strike": chain.spot, "maturity": 1.0}
    if good:
        option |= {
            "exercise": good[-1].exercise,
            "maturity": (chain.date and good[-1].expiry) or good[-1].maturity,
        }
    at = {"variance": _HESTON["theta"], **tables.get("at", {}), "spot": chain.spot, "date": chain.date}
    return build_problem({**tables, "option": option, "at": at}, changes, folder)


def quotes(
    source: Any,
    *,
    spot: float | str | None = None,
    date: date | str | None = None,
    changes: Mapping[str, Any] | None = None,
    columns: Mapping[str, str | Sequence[str] | None] | None = None,
    units: Mapping[str, str] | None = None,
    timezone: str | None = None,
    forward: str | None = None,
    expiries: Any = None,
    moneyness: Any = None,
    exclude: Collection[Any] = (),
    force: bool = False,
) -> Quotes:
    """Read an option chain, check it against itself, say why each bad quote is dropped, and imply volatilities.

    Args:
        source: A CSV, JSON or .xlsx file, or a pandas data frame.
        spot: The underlying's price, if the source lacks it.
        date: The day of the quotes, if the source lacks it.
        changes: Dotted keys. Volatilities need `model.rate`. Others of use are `model.dividend`,
            `model.cash_dividends`, `option.exercise` and `at.day_count`.
        columns: The heading to take for a name, as in `{"bid": "Best Bid"}`. None leaves that name out.
        units: The unit of `price`, `strike`, `maturity` or `implied_volatility`, as in `{"maturity": "days"}`.
        timezone: The exchange's, for time stamps in UTC, as in `"America/New_York"`.
        forward: Where each expiry's forward comes from: `"column"`, `"parity"`, or `"none"` for the dividends.
        expiries: The first and the last to keep, as dates, tenors or years. Either may be None.
        moneyness: The lowest and the highest strike over the spot to keep.
        exclude: Quotes to leave out, each as a line of the file, a symbol, or terms such as `"put 95 2026-06-19"`.
        force: Go on even if a check shows that a unit is probably wrong.

    Example:
        ```python
        vi_heston.quotes("chain.csv", changes={"model.rate": 0.04}).counts
        ```
    """
    given, choices = _settings(changes, spot, date), Choices.of(columns, units, timezone)
    request = _Request(
        source, given, clock_in(str(date)), choices, forward, expiries, moneyness, exclude, force
    )
    read = request.examined(request.chain(), {"model": {}}, None, ()).quotes
    if "model.rate" in given:
        return read
    return replace(read, warnings=(*read.warnings, f"Implied volatilities need a rate. {_NO_RATE}"))


def _start(start: str | os.PathLike[str] | Problem | None) -> tuple[dict[str, Any], Path | None]:
    """Return the first guess's tables and folder. A built-in case loses its rate and dividends."""
    if isinstance(start, Problem) and start.model.is_code:
        raise InputError("a model that is a Python class cannot be fitted. Write it as formulas.")
    tables, folder = (
        ({}, None)
        if start is None
        else (start.to_dict(), Path())
        if isinstance(start, Problem)
        else read_tables(start)
    )
    model, at, engine = (tables.get(name, {}) for name in ("model", "at", "engine"))
    if not all(isinstance(table, dict) for table in (model, at, engine)):
        raise InputError(f"in {start}, model, at and engine must be tables.")
    variance = at.get("variance")
    kept = {"variance": variance[0] if isinstance(variance, list) and variance else variance}
    return {
        "model": {name: value for name, value in model.items() if folder or name not in _CURVES},
        "at": {name: value for name, value in kept.items() if value},
        "engine": engine if folder and engine.get("name", "fem") == "fem" else {},
    }, folder


def _level_guesses(read: Quotes, tables: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, float]:
    """Guess the variance from the nearest expiry at the money, and theta from the farthest."""
    good = [quote for quote in read.quotes if quote.status == "ok"]
    near = sorted(good, key=lambda q: abs(np.log((q.strike or 0) / read.spot)))[: max(len(good) // 5, 2)]
    levels = [min((q.implied_volatility or 0) ** 2, 1.0) for q in sorted(near, key=lambda q: q.maturity or 0)]
    stated = set_keys(tables, given)
    is_open = {
        "at.variance": "variance" not in stated["at"],
        "model.theta": not stated["model"].keys() & {"theta", "variance_process"},
    }
    return {key: level for key, level in zip(is_open, levels[:1] + levels[-1:], strict=False) if is_open[key]}


def _fitted_name(key: str) -> str:
    name, bracket, index = key.partition("[")
    return name_of(dotted_key(name, "")) + bracket + index


def _prepare(
    request: _Request,
    start: str | os.PathLike[str] | Problem | None,
    fit_also: Collection[str],
    bounds: Mapping[str, tuple[float, float]],
) -> tuple[Quotes, Unknowns]:
    """Read and check the quotes, and set up the numbers to fit with their first guesses."""
    freed = [_fitted_name(key) for key in ([fit_also] if isinstance(fit_also, str) else fit_also)]
    (tables, folder), chain, given = _start(start), request.chain(), dict(request.given)
    if "rate" not in set_keys(tables, given)["model"]:
        raise InputError(f"model.rate is not given, and a fit depends on it. {_NO_RATE}")
    read, yields = request.examined(chain, tables, folder, freed)
    if read.fault and not request.force:
        raise InputError(f"{read.fault} To fit the quotes as they were read, add --force.")
    if yields:
        given["model.dividend"] = [list(pair) for pair in yields]
    elif "dividend" in freed:
        tables["model"].setdefault("dividend", 0.0)
    market = _market(chain, read.quotes, tables, given | _level_guesses(read, tables, given), folder)
    if market.engine.name != "fem":
        raise invalid(
            "engine.name", market.engine.name, "left out: a fit chooses between fourier and fem itself"
        )
    if market.option.exercise != "european":
        require_support(market)
    limits = {_fitted_name(key): pair for key, pair in bounds.items()}
    return read, Unknowns.of(market, list(map(name_of, given)), freed, limits)


@contextmanager
def _destination(
    source: Any, out: str | os.PathLike[str] | None, overwrite: bool, run: Run
) -> Iterator[FitFolder | None]:
    """Hold the folder, after refusing one that cannot take the fit."""
    if out is None:
        yield None
        return
    folder = FitFolder(Path(out))
    with folder.held(run.comm):
        on_first_rank(run.comm, lambda: folder.require_room_for_fit(source, overwrite))
        yield folder


def calibrate(
    source: Any,
    *,
    spot: float | str | None = None,
    date: date | str | None = None,
    changes: Mapping[str, Any] | None = None,
    start: str | os.PathLike[str] | Problem | None = None,
    fit_also: Collection[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: str | None = None,
    drop_outliers: bool = False,
    columns: Mapping[str, str | Sequence[str] | None] | None = None,
    units: Mapping[str, str] | None = None,
    timezone: str | None = None,
    forward: str | None = None,
    expiries: Any = None,
    moneyness: Any = None,
    exclude: Collection[Any] = (),
    force: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """Fit a model to an option chain.

    Args:
        source: What `quotes` reads.
        spot: The underlying's price, if the source lacks it.
        date: The day of the quotes, if the source lacks it.
        changes: Dotted keys to hold fixed. `model.rate` is needed, here or in `start`.
        start: A problem, file or case that gives the model's form and first guess. Heston's by default.
        fit_also: Keys to fit that are otherwise fixed, such as `model.dividend`.
        bounds: The lowest and the highest value, by key.
        weights: "spread" or "vega". The first by default, where the quotes have a bid and an ask.
        drop_outliers: Leave out the quotes that the fit misses by far more than the rest, and fit again.
        columns: As for `quotes`.
        units: As for `quotes`.
        timezone: As for `quotes`.
        forward: As for `quotes`.
        expiries: As for `quotes`.
        moneyness: As for `quotes`.
        exclude: As for `quotes`.
        force: Fit a chain that fails a check.
        out: A directory for the fitted problem file and the residuals. Until the fit ends each solve is stored
            there, and a rerun after an interruption skips those.
        overwrite: Replace an earlier fit in `out`.
        comm: The ranks that share the solves. Each must call this, and gets the whole fit.
        progress: As for `solve`.

    Raises:
        SolveError: If the search does not settle.
        InputError: If the chain fails a check; or if the fit cannot be saved, and then its `result` has the fit.

    Example:
        ```python
        fit = vi_heston.calibrate("chain.csv", changes={"model.rate": 0.04})
        vi_heston.boundary(fit.problem)
        ```
    """
    run = make_run(comm, progress)
    given, choices = _settings(changes, spot, date), Choices.of(columns, units, timezone)
    request = _Request(
        source, given, clock_in(str(date)), choices, forward, expiries, moneyness, exclude, force
    )
    with _destination(source, out, overwrite, run) as folder:
        run.progress("implying volatilities", 0, 1)
        read, unknowns = on_first_rank(run.comm, lambda: _prepare(request, start, fit_also, bounds or {}))
        result = fit(read, unknowns, weights, drop_outliers, run, folder)
        if folder:
            with keeping(result):
                on_first_rank(run.comm, lambda: folder.write(result, overwrite))
    return result
