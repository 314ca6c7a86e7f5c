"""The thesis's spaces H and V and its bilinear form, on a tensor grid held by one rank."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.stats
from numpy.typing import ArrayLike

from vi_heston.arrays import Array
from vi_heston.engines.fem import forms
from vi_heston.engines.fem.assembly import Form, assemble, form_parameters
from vi_heston.engines.fem.share import Strip
from vi_heston.engines.fem.weight import Weight
from vi_heston.errors import InputError
from vi_heston.problem import Model, Problem
from vi_heston.problem.table import increasing, invalid
from vi_heston.problem.tails import spread

type Function = ArrayLike | Callable[[Array, Array], ArrayLike]


class Constants(NamedTuple):
    """|a(u, v)| <= continuity |u|_V |v|_V, and a(u, u) + shift ((1 + y) u, u)_H >= coercivity |u|_V^2."""

    continuity: float
    coercivity: float
    shift: float


def thesis_constants(model: Model, gamma: float, mu: float) -> Constants:
    """delta0 + K1, delta1 / 2 and delta1 / 2 + K1^2 / (2 delta1), with K1 the largest length of (j, k)."""
    mixing, sigma = model.rho * model.sigma, model.sigma
    delta0 = (1 + sigma**2 + np.hypot(1 - sigma**2, 2 * mixing)) / 4
    delta1 = (sigma**2 - mixing**2) / 4 / delta0
    k1 = max(
        np.hypot(
            (1 - gamma * sign - mu * mixing) / 2, model.kappa - (gamma * mixing * sign + mu * sigma**2) / 2
        )
        for sign in (-1, 1)
    )
    return Constants(float(delta0 + k1), float(delta1 / 2), float(delta1 / 2 + k1**2 / (2 * delta1)))


class WeightedSpace:
    """Bilinear elements under m = y^(beta - 1) exp(-gamma |x| - mu y) dx dy, with x = log(spot / strike).

    A function is an array indexed [variance, spot], or a callable f(x, y).
    """

    def __init__(self, problem: Problem, spots: Array, variances: Array, weight: Weight) -> None:
        self.spots, self.variances, self._model, self._weight = spots, variances, problem.model, weight
        self._strip = Strip(spots / problem.option.strike, variances, np.array([0, len(variances)]), 0, False)
        self._matrix = cache(self._assemble)

    def _assemble(self, form: Form) -> scipy.sparse.csr_array:
        parameters = form_parameters(self._model, self._weight, float(self._model._carry(0, 1)))
        rows = assemble(self._strip.patches(self._weight), [form], parameters)
        return scipy.sparse.csr_array((rows.entries[0], rows.columns, rows.starts))

    def _vector(self, u: Function) -> Array:
        shape = len(self.variances), len(self.spots)
        values = u(np.log(self._strip.spot_lines), self.variances[:, None]) if callable(u) else u
        try:
            return self._strip.from_stored(np.broadcast_to(np.asarray(values, dtype=float), shape))
        except ValueError:
            raise InputError(f"a function on this space has shape {shape}, not {np.shape(values)}.") from None

    def _product(self, form: Form, u: Function, v: Function) -> float:
        return float(self._vector(v) @ (self._matrix(form) @ self._vector(u)))

    def h_product(self, u: Function, v: Function) -> float:
        return self._product(forms.h_product, u, v)

    def h_norm(self, u: Function) -> float:
        return float(np.sqrt(max(self.h_product(u, u), 0)))

    def v_norm(self, u: Function) -> float:
        """The root of the integral of (y |grad u|^2 + (1 + y) u^2) dm."""
        return float(np.sqrt(max(self._product(forms.v_product, u, u), 0)))

    def a(self, u: Function, v: Function, shift: float = 0.0) -> float:
        """The thesis's a(u, v), or with `shift` = lambda its a_lambda(u, v) = a(u, v) + lambda ((1 + y) u, v)_H."""
        value = self._product(forms.thesis_form, u, v)
        return value + shift * self._product(forms.growth_product, u, v) if shift else value

    @property
    def constants(self) -> Constants:
        return thesis_constants(self._model, self._weight.gamma, self._weight.mu)


def thesis_space(
    problem: Problem, spots: ArrayLike | None, variances: ArrayLike | None, cells: tuple[int, int] = (128, 64)
) -> WeightedSpace:
    """With the model's own beta, on the given mesh lines or on some that hold nearly all of the weight."""
    model, engine, option = problem.model, problem.engine, problem.option
    if not model.beta < 1e12:
        raise invalid(
            "model.sigma", model.sigma, "far enough above 0 for beta to be below 1e12: the weight needs it"
        )
    weight = Weight(
        model.beta, engine.gamma or 0.0, model.beta / model.theta if engine.mu is None else engine.mu
    )
    if spots is None:
        reach = min(5 * spread(model, max(model.theta, *problem.at.variance), option.maturity), 5)
        spots = option.strike * np.exp(reach * np.linspace(-1, 1, cells[0] + 1))
    if variances is None:
        law = scipy.stats.gamma(model.beta, scale=1 / (weight.mu or model.beta / model.theta))
        variances = (
            np.linspace(
                np.sqrt(law.ppf(1e-13)) if model.beta > 5 else 0, np.sqrt(law.isf(1e-13)), cells[1] + 1
            )
            ** 2
        )
    lines = np.asarray(spots, dtype=float), np.asarray(variances, dtype=float)
    for name, values, lowest in zip(("spots", "variances"), lines, (1e-300, 0), strict=True):
        if (
            values.ndim != 1
            or len(values) < 2
            or not (increasing(values.tolist()) and lowest <= values[0] < values[-1] < np.inf)
        ):
            raise invalid(
                name,
                values.tolist(),
                "two or more increasing numbers, " + ("above 0" if lowest else "from 0"),
            )
    return WeightedSpace(problem, *lines, weight)
