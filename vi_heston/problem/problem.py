"""This module defines a whole pricing problem."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, SerializeAsAny, model_validator

from vi_heston.errors import InputError, invalid, shown
from vi_heston.problem.axes import SecondFactor
from vi_heston.problem.calendar import in_years, with_dates
from vi_heston.problem.engine import Engine
from vi_heston.problem.formula import Formula
from vi_heston.problem.formula_tree import VARIABLES
from vi_heston.problem.general_model import GeneralModel
from vi_heston.problem.generator import StochasticVolatility
from vi_heston.problem.heston import Model
from vi_heston.problem.option import PYTHON_FUNCTION, Option
from vi_heston.problem.points import At
from vi_heston.problem.region import Region
from vi_heston.problem.scales import Scales
from vi_heston.problem.table import Table

FORMAT = 1
_MONEYNESS_LIMIT = 1e8
_BUILT_IN_TABLES = (Model, GeneralModel, Option)


def set_keys(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of nested tables with dotted keys set. None removes a key."""
    result = dict(tables)
    for key, value in changes.items():
        *parents, last = key.split(".")
        table = result
        for parent in parents:
            inner = table.get(parent, {})
            if not isinstance(inner, Mapping):
                raise InputError(f"{key} cannot be set: {parent} = {shown(inner)} is not a table.")
            table[parent] = dict(inner)
            table = table[parent]
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value
    return result


def _value_at(tables: Any, key: str) -> Any:
    for name in key.split("."):
        tables = (tables or {}).get(name)
    return tables


def _as_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_lists(item) for key, item in value.items() if item != ()}
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value


def _heston_by_default(model: Any) -> Any:
    return Model(**model) if isinstance(model, Mapping) else model


def _described(value: Any) -> Any:
    """Return the value as plain JSON data, since the parameters of a user's model may be of any type."""

    def plain(item: Any) -> Any:
        return (
            item.tolist()
            if isinstance(item, np.ndarray | np.generic)
            else getattr(item, "__name__", type(item).__name__)
        )

    return json.loads(json.dumps(value, default=plain, skipkeys=True), parse_constant=str)


def _added_fields(table: Table) -> dict[str, Any]:
    """Return the fields that a user's subclass adds, as they are: a dump would not give them back."""
    known = (StochasticVolatility if isinstance(table, StochasticVolatility) else Option).model_fields
    is_ours = type(table) in _BUILT_IN_TABLES
    return (
        {}
        if is_ours
        else {name: getattr(table, name) for name in type(table).model_fields if name not in known}
    )


def _rebuilt(table: Table, values: Mapping[str, Any]) -> Any:
    fields = type(table).model_fields
    return type(table)(
        **{(name in fields and fields[name].alias) or name: value for name, value in values.items()}
    )


class Problem(Table):
    """A problem holds a model, an option, the points to report and an engine.

    Each may be given as a dict, which may have dates.
    """

    model: Annotated[SerializeAsAny[StochasticVolatility], BeforeValidator(_heston_by_default)]
    option: Option
    at: At
    engine: Engine = Field(default_factory=lambda: Engine.model_validate({}))
    _dates: dict[str, tuple[Any, Any]] = PrivateAttr(default_factory=dict)
    """This maps each key that was given with dates to that value, and to the one in years that it became."""

    def __init__(self, /, **tables: Any) -> None:
        found = in_years(tables)
        if not isinstance(tables.get("at"), Mapping):
            found.pop("at.date", None)
        super().__init__(**set_keys(tables, {key: years for key, (_, years) in found.items()}))
        if found:
            built = self._tables()
            self._dates = {key: (written, _value_at(built, key)) for key, (written, _) in found.items()}

    @model_validator(mode="after")
    def _points_fit_the_option(self) -> Self:
        if max(self.at.time) > self.option.maturity:
            raise invalid("at.time", self.at.time, f"from 0 to option.maturity = {self.option.maturity:g}")
        self.model.require_fitting_points(self.at, self.engine.cells)
        strike = self.option.strike
        if (
            not strike / _MONEYNESS_LIMIT
            <= min(self.at.spot)
            <= max(self.at.spot)
            <= strike * _MONEYNESS_LIMIT
        ):
            raise invalid("at.spot", self.at.spot, f"within a factor of 1e8 of option.strike = {strike:g}")
        return self

    @model_validator(mode="after")
    def _payoff_knows_its_numbers(self) -> Self:
        return self._with_its_payoff_bound()

    def _with_its_payoff_bound(self) -> Self:
        model, option = self.model, self.option
        if isinstance(formula := option.payoff, Formula):
            terms = {"strike": option.strike, "maturity": option.maturity}
            formula.require_names([*VARIABLES, *terms, *model.numbers], model.unusable_names)
            if option.exercise == "american":
                formula.require_no_instants()
            bound = formula.bound(
                {name: v for name, v in (model.numbers | terms).items() if name in formula.names}
            )
            self.__dict__["option"] = option.model_copy(update={"payoff": bound})
        return self

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any]) -> "Problem":
        """Return the problem in the tables of a problem file, or in the output of `to_dict`."""
        tables = dict(tables)
        if (version := tables.pop("format", FORMAT)) != FORMAT:
            raise invalid("format", version, f"{FORMAT}; a later format needs a later vi-heston")
        return cls(**tables)

    def to_dict(self) -> dict[str, Any]:
        """Return plain tables, as in a problem file. A payoff function, or a model's class, stands as its name."""
        tables = self._tables()
        if self.option.has_code:
            name = getattr(self.option.payoff, "__name__", "object")
            tables["option"]["payoff"] = f"{PYTHON_FUNCTION}{name}"
        if self.model.is_code:
            tables["model"] = {
                "class": type(self.model).__name__,
                **tables["model"],
                **_described(_added_fields(self.model)),
            }
        return tables

    def _tables(self) -> dict[str, Any]:
        apart = {"model": set(_added_fields(self.model)), "option": {"payoff"}}
        tables = _as_lists(self.model_dump(exclude_none=True, exclude=apart))
        if (payoff := self.option.payoff) is not None:
            tables["option"]["payoff"] = str(payoff) if isinstance(payoff, Formula) else _as_lists(payoff)
        dated = {key: with_dates(_value_at(tables, key), *both) for key, both in self._dates.items()}
        return set_keys(tables, dated)

    def replace(self, changes: Mapping[str, Any]) -> "Problem":
        """Return a copy with dotted keys changed, as in {"model.rho": -0.5}. None removes a key."""
        tables = self._tables()
        own = {
            name: table
            for name in ("model", "option")
            if type(table := getattr(self, name)) not in _BUILT_IN_TABLES
        }
        for name, table in own.items():
            tables[name] |= _added_fields(table)
        changed = set_keys(tables, changes)
        for name in own.keys() - changes.keys():
            if not any(key.startswith(f"{name}.") for key in changes):
                changed[name] = own[name]
                continue
            if name == "model":
                self.model.require_same_generator(_rebuilt(self.model, tables[name]), self.region)
            changed[name] = _rebuilt(own[name], changed[name])
        return Problem.from_dict(changed)

    @property
    def is_heston(self) -> bool:
        return self.model.is_heston

    @property
    def heston(self) -> Model:
        """The model as Heston's with constant parameters, for the engines and theorems that know no other."""
        if not (isinstance(self.model, Model) and self.is_heston):
            raise InputError("this needs Heston's model, with constant parameters.")
        return self.model

    @property
    def affine(self) -> Model:
        """The model as Heston's, with parameters that may be constant in pieces."""
        if not (isinstance(self.model, Model) and self.model.is_affine):
            raise InputError("this needs Heston's model, whose parameters may be in pieces.")
        return self.model

    @property
    def second_factor(self) -> SecondFactor | None:
        """The axis that the price depends on beside the spot and the variance, if there is one."""
        return self.model.second_factor(self.at, self.option.maturity)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the variables that the price depends on, beside the time."""
        factor = self.second_factor
        return ("spot", "variance", factor.name) if factor else ("spot", "variance")

    @property
    def listed_factors(self) -> list[str]:
        """The name of the second factor if `at` lists values of it, since tables then need a column for it."""
        factor = self.second_factor
        return [factor.name] if factor and factor.requested else []

    def second_factor_value(self, **named: float | None) -> float | None:
        """Return the value that is given under the second factor's name, or else the first that is reported."""
        factor = self.second_factor
        for name, value in named.items():
            if value is not None and (factor is None or name != factor.name):
                raise InputError(
                    f"this result has no {name.replace('_', ' ')}: its axes are {', '.join(self.axes)}."
                )
        given = named.get(factor.name) if factor else None
        return factor.reported[0] if factor and given is None else given

    @property
    def region(self) -> Region:
        """The range of spots, variances and times that the strike and the requested points span."""
        at = self.at
        spots = (self.option.strike, *at.spot)
        factor = max((max(values) for values in (at.factors or {}).values()), default=0.0)
        return Region(min(spots), max(spots), max(at.variance), min(at.time), self.option.maturity, factor)

    @property
    def scales(self) -> Scales:
        return self.model.scales_in(self.region)

    @property
    def typical_variance(self) -> float:
        """The largest variance that is asked for, or that the model tends to."""
        return max(self.model.weight_in(self.region)[1], *self.at.variance)

    @property
    def dividends_due(self) -> list[tuple[float, float]]:
        """The cash dividends that can change a price: from the first requested time to the maturity."""
        start, end = min(self.at.time), self.option.maturity
        slack = self.option.date_tolerance
        return [
            (time, amount)
            for time, amount in self.model.cash_dividends
            if amount and start - slack <= time <= end + slack
        ]

    @property
    def knocked_in(self) -> "Problem":
        """The problem that a knock-in option becomes at its barrier. Any other problem stays as it is."""
        if not self.option.knock_in:
            return self
        return self.model_copy(update={"option": self.option.model_copy(update={"barrier": None})})

    def with_model(self, model: StochasticVolatility) -> Self:
        """Return the same problem with another model, without validating it."""
        return self.model_copy(update={"model": model})._with_its_payoff_bound()

    def with_engine(self, name: str, **settings: Any) -> "Problem":
        """Return the same problem for the named engine, with these settings in place of the present ones."""
        return self.replace({"engine": {"name": name, **settings}})
