"""What is assembled: the numbers that the forms' symbols stand for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import forms
from vi_heston.engines.fem.formulation.rough_leverage import averaged_leverage
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.problem import StochasticVolatility
from vi_heston.problem.general_model import GeneralModel
from vi_heston.problem.leverage import LeverageTable

type Form = Callable[[Any], Any]
"""One of those in `forms.py`."""

COEFFICIENTS = ("b", "a_xx", "a_xy", "a_yy_over_y")
_NEARLY_ZERO = 1e-30
# Of a_xx. Where a leverage gives more, as near a spot of 0, the price is straight, and rounding would stop the solver.
_FASTEST = 1e8


class FormData(NamedTuple):
    weight: Weight
    generator: Callable[[Array, Array], Array]
    """The `COEFFICIENTS` at spots over the strike and variances."""
    carry: float = 0.0
    reaction: float = 0.0
    extras: tuple[float, float, float] = (0.0, 0.0, 0.0)
    depends_on_spot: bool = True


@dataclass(frozen=True)
class Generator:
    """The model's generator under a weight, with the spot in units of the strike."""

    model: StochasticVolatility
    strike: float
    weight: Weight
    reaction: float = 0.0
    damping: float = 0.0
    spot_lines: Array | None = field(default=None, compare=False)
    """Those of a tensor grid, between which a rough leverage is averaged."""

    @property
    def forms(self) -> list[Form]:
        """The mass, the pricing form at the first year's r - q, and its slope in that if rates move."""
        rates_move = self.model.has_curves or self.model.short_rate is not None
        return [forms.h_product, forms.pricing_form, *[forms.transport_form] * rates_move]

    def _coefficients(self, time: float, spots: Array, variances: Array) -> Array:
        model = self.model
        if not (isinstance(model, GeneralModel) and model.has_rough_leverage and self.spot_lines is not None):
            return model.coefficients(time, spots, variances)
        lines = self.strike * self.spot_lines
        knots = np.array(model.leverage.spots) if isinstance(model.leverage, LeverageTable) else None
        values = model.model_copy(update={"leverage": None}).coefficients(time, spots, variances)
        for row, factors in enumerate(averaged_leverage(partial(model.leverage_at, time), lines, knots), 1):
            values[row] *= np.interp(spots, lines, factors)
        return values

    def form_data(self, time: float) -> FormData:
        model, jumps = self.model, self.model.active_jumps

        def coefficients(spots: Array, variances: Array) -> Array:
            variances = np.maximum(variances, _NEARLY_ZERO)
            values = self._coefficients(time, self.strike * spots, variances)
            if self.weight.tail_power:
                values[0] -= values[3] / 2 * self.weight.tail_slope(variances)
            values[3] /= variances
            if model.depends_on_spot and values[1].max() > _FASTEST:
                slowing = _FASTEST / np.maximum(values[1], _FASTEST)
                values[1:3] *= slowing, np.sqrt(slowing)
            return values

        return FormData(
            self.weight,
            coefficients,
            float(model.carry(0, 1)) - (jumps.compensator if jumps else 0.0),
            self.reaction,
            depends_on_spot=model.depends_on_spot,
        )
