"""What is assembled: the numbers that the forms' symbols stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import forms
from vi_heston.engines.fem.formulation.exponential_fitting import fitted_to_decay
from vi_heston.engines.fem.formulation.projection import Projection
from vi_heston.engines.fem.formulation.rough_leverage import averaged_leverage
from vi_heston.engines.fem.formulation.vocabulary import EXTRAS
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.axis_order import array_axis, spread
from vi_heston.problem import StochasticVolatility
from vi_heston.problem.axes import Dynamics, SecondFactor
from vi_heston.problem.general_model import GeneralModel
from vi_heston.problem.leverage import LeverageTable

_NEARLY_ZERO = 1e-30
# The cap on a_00. Where a leverage gives more, as near a spot of 0, the price is straight, and rounding would stop
# the solver.
_FASTEST = 1e8

type Coefficients = dict[str, Array]
"""Nodal values by the names in `vocabulary.py`, in shapes that broadcast. One that is absent is 0."""


def _scaled_spot_volatility(dynamics: Dynamics, square: Array, linear: Array) -> Dynamics:
    """Multiply a_00 by `square`, and the spot's covariances with the factors by `linear`."""
    covariance = {
        (i, j): a * (1 if i else linear if j else square) for (i, j), a in dynamics.covariance.items()
    }
    return dynamics._replace(covariance=covariance)


@dataclass(frozen=True)
class Generator:
    """A model's generator under a weight, with the spot in units of the strike."""

    model: StochasticVolatility
    strike: float
    weight: Weight
    reaction: float = 0.0
    damping: float = 0.0
    factor: SecondFactor | None = None
    carry: float | None = None
    """The spot's drift, by default the first year's."""
    extras: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def forms(self) -> list[forms.Form]:
        """The mass, the pricing form, and its slope in the carry if that varies in time."""
        return [forms.h_product, forms.pricing_form, *[forms.transport_form] * self.model.has_curves]

    @cached_property
    def constants(self) -> dict[str, float]:
        jumps = self.model.active_jumps
        carry = float(self.model.carry(0, 1)) - (jumps.compensator if jumps else 0.0)
        constants = {
            "carry": carry if self.carry is None else self.carry,
            "reaction": self.reaction,
            "gamma": self.weight.gamma,
            **dict(zip(EXTRAS, self.extras, strict=True)),
        }
        for axis, weight in enumerate(self.weight.factors, 1):
            constants |= {f"{name}_{axis}": value for name, value in weight.pearson.items()}
        return constants

    def regime(self, time: float) -> Any:
        """Return something that is the same at two times only if the coefficients are."""
        return time if self.factor and self.factor.varies_in_time else self.model.regime(time)

    def named(self, dynamics: Dynamics, factors: Sequence[Array]) -> Coefficients:
        """Turn the model's coefficients at these values of the factors into those of the forms."""
        named = {f"a_{i}{j}": a for (i, j), a in dynamics.covariance.items()}
        named |= {f"b_{i}": b for i, b in dynamics.drift.items()}
        for i, (weight, y) in enumerate(zip(self.weight.factors, factors, strict=True), 1):
            if isinstance(weight, Weight):
                if weight.tail_power:
                    named[f"b_{i}"] = named[f"b_{i}"] - named[f"a_{i}{i}"] / 2 * weight.tail_slope(y)
                named[f"a_{i}{i}"] = named[f"a_{i}{i}"] / y
        return named if dynamics.discount is None else named | {"c": dynamics.discount}

    def lowest_discount(self, time: float, axes: Sequence[Array]) -> float:
        """Return the lowest discount rate on top of the curve's, over a grid's factors at the strike."""
        if not (self.factor and self.factor.discounts):
            return 0.0
        points = (
            spread(nodes, axis, len(axes)) for axis, nodes in enumerate([np.array([self.strike]), *axes[1:]])
        )
        return float(np.min(self.model.checked_dynamics(time, *points).discount))

    def at_points(self, time: float, spots: Array, variances: Array) -> Coefficients:
        """Return the coefficients at the nodes of a general mesh."""
        variances = np.maximum(variances, _NEARLY_ZERO)
        dynamics = self.model.checked_dynamics(time, self.strike * spots, variances)
        slowing = _FASTEST / np.maximum(dynamics.covariance[0, 0], _FASTEST)
        return self.named(_scaled_spot_volatility(dynamics, slowing, np.sqrt(slowing)), [variances])


class GridCoefficients:
    """Gives a generator's coefficients on a box of a tensor grid, as arrays in the solver's order of axes.

    `axes` are the whole grid's rising nodes, and the box has the `indices` along each. No value depends on the box.
    """

    def __init__(self, generator: Generator, axes: Sequence[Array], indices: Sequence[Array]) -> None:
        self._generator, self._model = generator, generator.model
        self._axes, self._indices = axes, indices
        self._spot_lines = generator.strike * axes[0]
        spots = self._spot_lines[indices[0] if self._model.depends_on_spot else indices[0][:1]]
        self._points = [spread(spots, 0, len(axes))]
        self._projections: dict[int, Projection] = {}
        for axis, weight in enumerate(generator.weight.factors, 1):
            nodes = axes[axis][indices[axis]]
            if isinstance(weight, Weight):
                nodes = np.maximum(nodes, _NEARLY_ZERO)
                if len(axes) > 2:
                    self._projections[axis] = Projection(weight, axes[axis], indices[axis])
            self._points.append(spread(nodes, axis, len(axes)))

    def _dynamics(self, time: float, points: Sequence[Array]) -> Dynamics:
        model = self._model
        if isinstance(model, GeneralModel) and model.has_rough_leverage:
            knots = np.array(model.leverage.spots) if isinstance(model.leverage, LeverageTable) else None
            means = averaged_leverage(partial(model.leverage_at, time), self._spot_lines, knots)
            plain = model.model_copy(update={"leverage": None}).checked_dynamics(
                time, points[0][:1], *points[1:]
            )
            return _scaled_spot_volatility(
                plain, *(mean[self._indices[0]].reshape(points[0].shape) for mean in means)
            )
        return model.checked_dynamics(time, *points)

    def _capped_dynamics(self, time: float, points: Sequence[Array]) -> Dynamics:
        """Slow the spot alike at all values of the factors, so that a separable coefficient stays separable."""
        if not self._model.depends_on_spot:
            return self._dynamics(time, points)
        dimension = len(points)
        with_tops = [
            spread(np.append(points[axis], self._axes[axis][-1]), axis, dimension)
            for axis in range(1, dimension)
        ]
        box = tuple(map(slice, np.broadcast_shapes(*(own.shape for own in points))))
        drift, covariance, discount = self._dynamics(time, [points[0], *with_tops])

        def in_box(values: Any) -> Any:
            return values[box] if np.ndim(values) else values

        dynamics = Dynamics(
            {axis: in_box(b) for axis, b in drift.items()},
            {pair: in_box(a) for pair, a in covariance.items()},
            in_box(discount),
        )
        at_top = np.array(covariance[0, 0], ndmin=dimension)[:, *[slice(-1, None)] * (dimension - 1)]
        if at_top.max() <= _FASTEST:
            return dynamics
        slowing = _FASTEST / np.maximum(at_top, _FASTEST)
        return _scaled_spot_volatility(dynamics, slowing, np.sqrt(slowing))

    def _projected_mixed_terms(
        self, time: float, pairs: list[tuple[int, int]]
    ) -> dict[tuple[int, int], Array]:
        dimension, points = len(self._axes), list(self._points)
        for axis, projection in self._projections.items():
            points[axis] = spread(projection.samples, axis, dimension)
        covariance = self._capped_dynamics(time, points).covariance
        mixed = {pair: np.array(covariance[pair], ndmin=dimension) for pair in pairs}
        for axis, projection in self._projections.items():
            mixed = {pair: projection(a, array_axis(axis, dimension)) for pair, a in mixed.items()}
        return mixed

    def at(self, time: float) -> Coefficients:
        dynamics, factor = self._capped_dynamics(time, self._points), self._generator.factor
        if pairs := [(i, j) for (i, j), a in dynamics.covariance.items() if i < j == 2 and np.any(a)]:
            dynamics.covariance.update(self._projected_mixed_terms(time, pairs))
        if factor and 2 not in self._projections:
            dynamics = fitted_to_decay(dynamics, factor.decay(time), self._axes[2], self._indices[2])
        named = self._generator.named(dynamics, self._points[1:])
        return {
            name: np.array(values, float, copy=None, ndmin=len(self._axes)) for name, values in named.items()
        }
