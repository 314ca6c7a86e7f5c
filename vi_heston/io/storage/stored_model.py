"""This module restores a user's model from a saved run.

Code is never stored, so the model comes back as its name, parameters and scales.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

from pydantic import create_model

from vi_heston.errors import InputError
from vi_heston.problem import Problem, StochasticVolatility
from vi_heston.problem.region import Region
from vi_heston.problem.scales import Scales

_SCALES = ("reversion", "level", "roughness", "correlation", "loading", "feller_ratio")


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise InputError("a saved run does not hold the model's code; pass the model again as `model`")


class _StoredScales(Scales):
    spot_tail = variance_reach = _refuse


class _StoredModel(StochasticVolatility):
    stored_scales: ClassVar[dict[str, float]]
    variance_drift = covariance = _refuse

    def weight(self) -> tuple[float, float]:
        return self.stored_scales["feller_ratio"], self.stored_scales["level"]

    def scales_in(self, region: Region) -> Scales:
        return _StoredScales(**self.stored_scales, jumps=self.active_jumps, discount=None)


def model_facts(problem: Problem) -> dict[str, Any]:
    """Return what the error bars and the figures need to know of a model, beside its parameters."""
    scales = problem.scales
    return {
        "varies_in_time": problem.model.varies_in_time,
        "scales": {name: min(getattr(scales, name), 1e300) for name in _SCALES},
    }


def stored_model(table: Mapping[str, Any], facts: Mapping[str, Any]) -> StochasticVolatility:
    """Return a stand-in that has a saved model's name, parameters and scales, and refuses to be evaluated."""
    values = {name: value for name, value in table.items() if name != "class"}
    fields: dict[str, Any] = {
        name: (Any, ...) for name in values if name not in StochasticVolatility.model_fields
    }
    kind = create_model(table["class"], __base__=_StoredModel, **fields)
    kind.stored_scales = facts["scales"]
    kind.varies_in_time = facts["varies_in_time"]
    return kind(**values)
