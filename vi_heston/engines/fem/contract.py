"""The option as data for the obstacle problem: terminal value, obstacle and edge values."""

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.operator import Operator
from vi_heston.problem import Problem


def unknown_scale(problem: Problem, spots: Array) -> Array:
    """The size of the price, over the strike, at these spots over the strike."""
    return np.maximum(spots, 1.0) if problem.option.type == "call" else np.ones_like(spots)


class Contract:
    def __init__(self, problem: Problem, operator: Operator, times: Array) -> None:
        self.problem, self.operator, self.times = problem, operator, times
        self.rate = problem.model._rates.zero_rates[0]
        option = problem.option
        self._unit = option.strike * operator.scale
        self._payoff = (
            option._payoff(option.maturity, option.strike * operator.spots, operator.variances) / self._unit
        )
        # A price is positive unaided. Holding it at zero would only rectify the scheme's ripples into a bias.
        self._obstacle = np.where(self._payoff > 0, self._payoff, -1.0)
        self._edge_values = self._far_field(operator.spots[operator.on_edge]) / self._unit[operator.on_edge]

    def _far_field(self, spots: Array) -> Array:
        """The value without volatility, [step, node]: the best discounted payoff along the forward."""
        model, option = self.problem.model, self.problem.option
        spots, node = np.unique(spots, return_inverse=True)
        fractions = np.linspace(0, 1, 33) if option.exercise == "american" else np.ones(1)
        now = self.times[:, None, None]
        dates = now + (option.maturity - now) * fractions
        forwards = option.strike * spots[:, None] * np.exp(model._carry(now, dates))
        values = np.exp(-model._rates.between(now, dates)) * option._payoff(0.0, forwards, 0.0)
        return values.max(axis=2)[:, node]

    def terminal(self) -> Array:
        return self._payoff

    def obstacle(self, step: int) -> Array | None:
        return self._obstacle if self.problem.option.exercise == "american" else None

    def edge_values(self, step: int) -> Array:
        return self._edge_values[step]

    def source(self, step: int) -> None:
        return None
