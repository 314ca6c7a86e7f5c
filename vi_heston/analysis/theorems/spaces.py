"""This module builds the thesis's spaces H and V and its bilinear form, on a tensor grid held by one rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.stats
from numpy.typing import ArrayLike

from vi_heston.analysis.theorems import thesis_forms
from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import forms
from vi_heston.engines.fem.formulation.forms import Form
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.weight import LARGEST_UNSCALED, Weight, gauss_rule
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.errors import InputError, invalid
from vi_heston.parallel import alone
from vi_heston.problem import Model, Problem
from vi_heston.problem.table import increasing

# The default lines leave out this much of the weight.
_TAIL = 1e-13
# The weight's integrals over a mesh have to have this relative accuracy.
_QUADRATURE_ERROR = 1e-3
# They have to lie between this and its reciprocal, away from the ends of floating point.
_LARGEST_INTEGRAL = 1e240
# Outside these, the weight is too close to a point mass for floating point.
_BETAS = (1e-9, 1e12)

type Function = ArrayLike | Callable[[Array, Array], ArrayLike]


class Constants(NamedTuple):
    """These are the constants of the continuity estimate and of Garding's inequality.

    |a(u, v)| <= continuity |u|_V |v|_V
    a(u, u) + shift ((1 + y) u, u)_H >= coercivity |u|_V^2
    """

    continuity: float
    coercivity: float
    shift: float


def thesis_constants(model: Model, gamma: float, mu: float) -> Constants:
    """Return the thesis's constants of continuity and coercivity.

        continuity = delta0 + K1,   coercivity = delta1 / 2,   shift = delta1 / 2 + K1^2 / (2 delta1)

    K1 is the largest length of the thesis's vector (j, k).
    """
    mixing, sigma = model.rho * model.sigma, model.sigma
    delta0 = (1 + sigma**2 + np.hypot(1 - sigma**2, 2 * mixing)) / 4
    delta1 = (sigma**2 - mixing**2) / 4 / delta0
    k1 = max(
        np.hypot(
            (1 - gamma * sign - mu * mixing) / 2, model.kappa - (gamma * mixing * sign + mu * sigma**2) / 2
        )
        for sign in (-1, 1)
    )
    # With sigma = 0 or |rho| = 1 the form is not elliptic, and no lambda makes it coercive.
    shift = delta1 / 2 + k1**2 / (2 * delta1) if delta1 > 1e-200 else np.inf
    return Constants(float(delta0 + k1), float(delta1 / 2), float(shift))


def thesis_drift(model: Model) -> float:
    """Return rho kappa theta / sigma, which takes the place of r - q in the thesis's moving frame."""
    return model.rho * model.kappa * model.theta / model.sigma if model.beta < np.inf else 0.0


class WeightedSpace:
    """This is the space of bilinear elements under the thesis's measure m.

        m = y^(beta - 1) exp(-gamma |x| - mu y) dx dy,   x = log(spot / strike)

    A function is an array indexed [variance, spot], or a callable f(x, y).
    """

    def __init__(self, problem: Problem, spots: Array, variances: Array, weight: Weight) -> None:
        self.spots = spots
        self.variances = variances
        self._problem = problem
        self.weight = weight
        self._layout = Layout(alone(), (spots / problem.option.strike, variances))
        self._matrix = cache(self._assemble)

    def _assemble(self, form: Form) -> scipy.sparse.csr_array:
        from vi_heston.engines.fem.mesh import patches  # DOLFINx takes long to load.

        problem = self._problem
        generator = Generator(
            problem.model.one_factor_views(problem.region)[0], problem.option.strike, self.weight
        )
        if form in (forms.pricing_form, thesis_forms.thesis_form):
            model = problem.heston
            generator = replace(
                generator, carry=thesis_drift(model), extras=(model.kappa, model.sigma, model.rho)
            )
        rows = patches.assemble(self._layout, [form], generator, 0.0)
        return scipy.sparse.csr_array((rows.entries[0], rows.columns, rows.starts))

    def _vector(self, u: Function) -> Array:
        shape = len(self.variances), len(self.spots)
        values = u(np.log(self._layout.axes[0]), self.variances[:, None]) if callable(u) else u
        try:
            return self._layout.from_stored(np.broadcast_to(np.asarray(values, dtype=float), shape))
        except ValueError:
            raise InputError(f"a function on this space has shape {shape}, not {np.shape(values)}.") from None

    def _product(self, form: Form, u: Function, v: Function) -> float:
        return float(self._vector(v) @ (self._matrix(form) @ self._vector(u)))

    def h_product(self, u: Function, v: Function) -> float:
        """Return (u, v)_H, the integral of u v dm."""
        return self._product(forms.h_product, u, v)

    def h_norm(self, u: Function) -> float:
        return float(np.sqrt(max(self.h_product(u, u), 0)))

    def v_norm(self, u: Function) -> float:
        """Return |u|_V, the root of the integral of (y |grad u|^2 + (1 + y) u^2) dm."""
        return float(np.sqrt(max(self._product(thesis_forms.v_product, u, u), 0)))

    def a(self, u: Function, v: Function, shift: float = 0.0) -> float:
        """Return the thesis's a_lambda(u, v) = a(u, v) + lambda ((1 + y) u, v)_H, where lambda is `shift`."""
        value = self._product(thesis_forms.thesis_form, u, v)
        return value + shift * self._product(thesis_forms.growth_product, u, v) if shift else value

    def solver_a(self, u: Function, v: Function) -> float:
        """Return the solver's form in the thesis's frame.

        It is a(u, v) if v is 0 where the mesh cuts the domain off.
        """
        return self._product(forms.pricing_form, u, v)

    @property
    def uncut(self) -> Array:
        """A mask, indexed [variance, spot], of the nodes that are on no edge of the mesh but y = 0."""
        inside = np.zeros((len(self.variances), len(self.spots)), dtype=bool)
        inside[int(self.variances[0] > 0) : -1, 1:-1] = True
        return inside

    def uncut_matrix(self, form: Form) -> Array:
        """Return the form's dense matrix on the functions that vanish off the `uncut` nodes."""
        kept = self._layout.from_stored(self.uncut)
        return self._matrix(form).toarray()[np.ix_(kept, kept)]

    @property
    def constants(self) -> Constants:
        return thesis_constants(self._problem.heston, self.weight.gamma, self.weight.mu)


class Unmet(NamedTuple):
    """This names a parameter that breaks an assumption of the thesis, and says what it has to be."""

    name: str
    requirement: str


def unmet_assumption(model: Model) -> Unmet | None:
    """Return the first assumption of the thesis that the model breaks, or None.

    The thesis's weight needs 0 < beta < infinity, and its energy estimates need |rho| < 1.
    """
    for name in ("kappa", "theta", "sigma"):
        if getattr(model, name) == 0:
            return Unmet(name, "> 0")
    if abs(model.rho) == 1:
        return Unmet("rho", "strictly between -1 and 1")
    if not _BETAS[0] <= model.beta < _BETAS[1]:
        return Unmet(
            "sigma", f"such that beta = 2 kappa theta / sigma^2 is from {_BETAS[0]:g} to {_BETAS[1]:g}"
        )
    return None


@dataclass(frozen=True)
class _RisingWeight(Weight):
    """This weight has mu = 0 and a large beta. It has no peak, so it is scaled to 1 at the mesh's `top` instead."""

    top: float

    def density(self, y: Array) -> Array:
        return (y / self.top) ** (self.beta - 1)


def _default_spots(problem: Problem, gamma: float, cells: int) -> Array:
    model, option = problem.heston, problem.option
    if option.maturity == 0:
        raise invalid("option.maturity", 0, "above 0 for the thesis's spaces, unless the spots are given")
    reach = min(5 * model.scales.spread(max(model.theta, *problem.at.variance), option.maturity), 5)
    if gamma * reach > -np.log(_TAIL):
        reach = -np.log(_TAIL) / gamma
    return option.strike * np.exp(reach * np.linspace(-1, 1, cells + 1))


def _default_variances(beta: float, mu: float, cells: int) -> Array:
    low, high = scipy.stats.gamma.ppf(_TAIL, beta) if beta > 5 else 0, scipy.stats.gamma.isf(_TAIL, beta)
    return np.linspace(np.sqrt(low), np.sqrt(high), cells + 1) ** 2 / mu


def _given_lines(name: str, given: ArrayLike, lowest: float) -> Array:
    values = np.asarray(given, dtype=float)
    if (
        values.ndim != 1
        or len(values) < 2
        or not (increasing(values.tolist()) and lowest <= values[0] < values[-1] < np.inf)
    ):
        raise invalid(
            name, values.tolist(), "two or more increasing numbers, " + ("above 0" if lowest else "from 0")
        )
    return values


def _is_integrable(fitted: Callable[[Array], Array], lines: Array) -> bool:
    """Return whether one factor of the weight has the same integral on these cells and on their halves."""

    def integral(nodes: Array) -> float:
        values = fitted(nodes)
        return float(np.diff(nodes) @ values @ gauss_rule(values.shape[1])[1])

    whole, halves = integral(lines), integral(np.sort(np.append(lines, (lines[1:] + lines[:-1]) / 2)))
    # The forms hold powers of the coordinate, and of one over a cell's size, up to the third.
    sizes = whole * np.array([1, lines[-1], np.ptp(lines)]) ** 3
    is_in_range = ((sizes > 1 / _LARGEST_INTEGRAL) & (sizes < _LARGEST_INTEGRAL)).all()
    return bool(is_in_range and abs(whole - halves) <= _QUADRATURE_ERROR * whole)


def thesis_space(
    problem: Problem, spots: ArrayLike | None, variances: ArrayLike | None, cells: tuple[int, int] = (128, 64)
) -> WeightedSpace:
    """Return the weighted space with the model's own beta.

    It is on the given mesh lines, or else on some that hold nearly all of the weight.
    """
    model, engine = problem.heston, problem.engine
    if unmet := unmet_assumption(model):
        raise invalid(
            f"model.{unmet.name}", getattr(model, unmet.name), f"{unmet.requirement} for the thesis's spaces"
        )
    speed_mu = 2 * model.kappa / model.sigma**2
    weight = Weight(model.beta, engine.gamma or 0.0, speed_mu if engine.mu is None else engine.mu)
    with np.errstate(all="ignore"):
        in_spot = (
            _default_spots(problem, weight.gamma, cells[0])
            if spots is None
            else _given_lines("spots", spots, 1e-300)
        )
        in_variance = (
            _default_variances(weight.beta, weight.mu or speed_mu, cells[1])
            if variances is None
            else _given_lines("variances", variances, 0)
        )
        if weight.mu == 0 and weight.beta > LARGEST_UNSCALED:
            weight = _RisingWeight(weight.beta, weight.gamma, 0.0, in_variance[-1])
        for key, name, given, fitted, lines in (
            ("gamma", "spots", spots, weight.in_spot, in_spot / problem.option.strike),
            ("mu", "variances", variances, weight.in_variance, in_variance),
        ):
            if not _is_integrable(fitted, lines):
                raise InputError(
                    f"the weight with beta = {weight.beta:.3g} and engine.{key} = {getattr(weight, key):g} cannot be "
                    f"integrated on the {'default' if given is None else 'given'} {name}: it vanishes, overflows or "
                    f"changes too fast there. Change engine.{key}, or give other {name}."
                )
    return WeightedSpace(problem, in_spot, in_variance, weight)
