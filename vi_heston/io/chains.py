"""From a file of quotes and the user's settings to clean quotes, and to a fit. `market/` does the work."""

import os
from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from vi_heston.engines import make_run
from vi_heston.engines.run import Progress
from vi_heston.engines.support import require_support
from vi_heston.errors import InputError, invalid
from vi_heston.io.input.aliases import dotted_key, require_known
from vi_heston.io.input.problem_file import build_problem, read_tables
from vi_heston.io.input.text_values import clean_changes
from vi_heston.io.storage.fit_folder import FitFolder
from vi_heston.market.calibration import Calibration, fit
from vi_heston.market.quotes import Chain, Quotes, screened, with_volatilities
from vi_heston.market.unknowns import Unknowns, name_of
from vi_heston.parallel import Comm, on_first_rank
from vi_heston.problem import At, Problem
from vi_heston.problem.problem import set_keys
from vi_heston.problem.unit_warnings import unit_warnings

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
    known = {"at.spot": at.spot[0], "at.date": at.date, "at.day_count": at.day_count}
    return {
        key: known.get(key, value)
        for key, value in given.items()
        if value is not None or key.startswith("model.")
    }


def _read(source: Any, given: Mapping[str, Any]) -> Chain:
    from vi_heston.io.input.chain import cells, reader  # pandas is slow to import.

    if isinstance(source, str | os.PathLike):
        return reader.read_chain(cells.of_file(Path(source)), os.fspath(source), given)
    if not hasattr(source, "itertuples"):
        raise InputError(
            f"quotes come from a file's path or a data frame, and not from a {type(source).__name__}."
        )
    return reader.read_chain(cells.of_frame(source), "the data frame", given)


def _market(
    chain: Chain, tables: Mapping[str, Any], given: Mapping[str, Any], folder: Path | None
) -> Problem:
    """The model and the spot, with an option at the money to stand for the quotes."""
    changes = {key: value for key, value in given.items() if not key.startswith("option.")}
    model = set_keys(tables, changes)["model"]
    guesses = {"rho": _HESTON["rho"]} if "variance_process" in model else _HESTON
    changes |= {f"model.{name}": value for name, value in guesses.items() if name not in model}
    if isinstance(jumps := model.get("jumps"), Mapping):
        usual = {"intensity": 0.3} | _JUMPS.get(jumps.get("law", "merton"), {})
        changes |= {f"model.jumps.{name}": value for name, value in usual.items() if name not in jumps}
    good = sorted(
        (quote for quote in chain.quotes if quote.status == "ok"), key=lambda quote: quote.maturity or 0
    )
    option = {"type": "put", "strike": chain.spot, "maturity": 1.0}
    if good:
        option |= {
            "exercise": good[-1].exercise,
            "maturity": (chain.date and good[-1].expiry) or good[-1].maturity,
        }
    at = {"variance": _HESTON["theta"], **tables.get("at", {}), "spot": chain.spot, "date": chain.date}
    return build_problem({**tables, "option": option, "at": at}, changes, folder)


def _quotes(chain: Chain, market: Problem) -> Quotes:
    found, model = with_volatilities(chain.quotes, market), market.model
    assumed = "No dividend is assumed. model.dividend gives a yield, and model.cash_dividends amounts."
    is_silent = "dividend" not in model.model_fields_set and not model.cash_dividends
    of_units = (
        warning for warning in unit_warnings(market) if warning.startswith(("model.rate", "model.dividend"))
    )
    return Quotes(tuple(found), chain.spot, chain.date, (*chain.warnings, *of_units, *[assumed] * is_silent))


def quotes(
    source: Any,
    *,
    spot: float | None = None,
    date: date | str | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Quotes:
    """Read an option chain, say why each bad quote is dropped, and imply the volatilities of the rest.

    Args:
        source: A CSV, JSON or .xlsx file, or a pandas data frame.
        spot: The underlying's price, if the source lacks it.
        date: The day of the quotes, if the source lacks it.
        changes: Dotted keys. Volatilities need `model.rate`. Others of use are `model.dividend`,
            `model.cash_dividends`, `option.exercise` and `at.day_count`.

    Example:
        ```python
        vi_heston.quotes("chain.csv", changes={"model.rate": 0.04}).counts
        ```
    """
    given = _settings(changes, spot, date)
    chain = _read(source, given)
    chain = chain._replace(quotes=screened(chain))
    if "model.rate" not in given:
        return Quotes(
            tuple(chain.quotes),
            chain.spot,
            chain.date,
            (
                *chain.warnings,
                f"Implied volatilities need a rate. {_NO_RATE}",
            ),
        )
    return _quotes(chain, _market(chain, {"model": {}}, given, None))


def _start(start: str | os.PathLike[str] | Problem | None) -> tuple[dict[str, Any], Path | None]:
    """A built-in case's rate and dividends are not the user's."""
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
    """The variance starts from the nearest expiry at the money, and theta from the farthest."""
    good = [quote for quote in read.quotes if quote.status == "ok"]
    near = sorted(good, key=lambda q: abs(np.log((q.strike or 0) / read.spot)))[: max(len(good) // 5, 2)]
    levels = [min((q.implied_volatility or 0) ** 2, 1.0) for q in sorted(near, key=lambda q: q.maturity or 0)]
    stated = set_keys(tables, given)
    is_open = {
        "at.variance": "variance" not in stated["at"],
        "model.theta": not stated["model"].keys() & {"theta", "variance_process"},
    }
    return {key: level for key, level in zip(is_open, levels[:1] + levels[-1:], strict=False) if is_open[key]}


def calibrate(
    source: Any,
    *,
    spot: float | None = None,
    date: date | str | None = None,
    changes: Mapping[str, Any] | None = None,
    start: str | os.PathLike[str] | Problem | None = None,
    fit_also: Collection[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: str | None = None,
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
        out: A directory for the fitted problem file and the residuals.
        overwrite: Replace an earlier fit in `out`.
        comm: The ranks that share the solves. Each must call this, and gets the whole fit.
        progress: As for `solve`.

    Raises:
        SolveError: If the search does not settle.

    Example:
        ```python
        fit = vi_heston.calibrate("chain.csv", changes={"model.rate": 0.04})
        vi_heston.boundary(fit.problem)
        ```
    """
    run, given = make_run(comm, progress), _settings(changes, spot, date)

    def named(key: str) -> str:
        name, bracket, index = key.partition("[")
        return name_of(dotted_key(name, "")) + bracket + index

    freed = [named(key) for key in ([fit_also] if isinstance(fit_also, str) else fit_also)]

    def prepare() -> tuple[Quotes, Unknowns]:
        tables, folder = _start(start)
        chain = _read(source, given)
        if "rate" not in set_keys(tables, given)["model"]:
            raise InputError(f"model.rate is not given, and a fit depends on it. {_NO_RATE}")
        if "dividend" in freed:
            tables["model"].setdefault("dividend", 0.0)
        chain = chain._replace(quotes=screened(chain))
        run.progress("implying volatilities", 0, 1)
        read = _quotes(chain, _market(chain, tables, given, folder))
        market = _market(
            chain._replace(quotes=list(read.quotes)),
            tables,
            given | _level_guesses(read, tables, given),
            folder,
        )
        if market.engine.name != "fem":
            raise invalid(
                "engine.name", market.engine.name, "left out: a fit chooses between fourier and fem itself"
            )
        if market.option.exercise != "european":
            require_support(market)
        return read, Unknowns.of(
            market,
            list(map(name_of, given)),
            freed,
            {named(key): pair for key, pair in (bounds or {}).items()},
        )

    if out is None:
        return fit(*on_first_rank(run.comm, prepare), weights, run)
    folder = FitFolder(Path(out))
    with folder.held(run.comm):
        on_first_rank(run.comm, lambda: folder.require_room_for_fit(overwrite))
        result = fit(*on_first_rank(run.comm, prepare), weights, run)
        on_first_rank(run.comm, lambda: folder.write(result, overwrite))
    return result
