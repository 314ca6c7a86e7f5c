"""The weak forms, in UFL. Every parameter is a constant or a coefficient, so that each compiles once.

The mesh's coordinates are (S, y), with S = e^x the spot over the strike, and d/dx = S d/dS. Functions
linear in S, which payoffs and far-field prices are, then lie in the finite-element space exactly.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl

from vi_heston.engines.fem.weight import SPOT_POINTS, VARIANCE_POINTS, gauss_rule

type Expression = Any

PARAMETERS = ("kappa", "theta", "sigma", "rho", "carry", "beta", "gamma", "mu", "reaction")


@dataclass(frozen=True, eq=False)
class Symbols:
    """What the forms on one kind of cell are written in."""

    coordinate_element: Any
    element: Any
    weight_element: Any
    weight: Expression
    parameters: Expression
    u: Expression
    v: Expression
    spot: Expression
    y: Expression
    dm: Any

    def __getitem__(self, name: str) -> Expression:
        return self.parameters[PARAMETERS.index(name)]

    def d_x(self, f: Expression) -> Expression:
        return self.spot * f.dx(0)

    def d_y(self, f: Expression) -> Expression:
        return f.dx(1)

    @property
    def sign_x(self) -> Expression:
        return ufl.conditional(ufl.lt(self.spot, 1), -1, 1)

    def integral(self, integrand: Expression) -> Expression:
        return integrand * self.weight * self.dm


@cache
def symbols(cell: str) -> Symbols:
    (s, s_weights), (t, t_weights) = gauss_rule(SPOT_POINTS), gauss_rule(VARIANCE_POINTS)
    points = np.column_stack([np.tile(s, len(t)), np.repeat(t, len(s))])
    weights = np.outer(t_weights, s_weights).ravel()
    if cell == "triangle":
        # A square with its top edge collapsed.
        weights, points[:, 0] = weights * (1 - points[:, 1]), points[:, 0] * (1 - points[:, 1])
    coordinate_element = basix.ufl.element("Lagrange", cell, 1, shape=(2,))
    element = basix.ufl.element("Lagrange", cell, 1)
    weight_element = basix.ufl.quadrature_element(cell, points=points, weights=weights, scheme="custom")
    mesh = ufl.Mesh(coordinate_element)
    space = ufl.FunctionSpace(mesh, element)
    spot, y = ufl.SpatialCoordinate(mesh)
    return Symbols(
        coordinate_element,
        element,
        weight_element,
        weight=ufl.Coefficient(ufl.FunctionSpace(mesh, weight_element)),
        parameters=ufl.Constant(mesh, shape=(len(PARAMETERS),)),
        u=ufl.TrialFunction(space),
        v=ufl.TestFunction(space),
        spot=spot,
        y=y,
        dm=ufl.dx(mesh),
    )


def h_product(s: Symbols) -> Expression:
    """(u, v)_H = integral of u v dm."""
    return s.integral(s.u * s.v)


def v_product(s: Symbols) -> Expression:
    """(u, v)_V = integral of (y grad u . grad v + (1 + y) u v) dm."""
    gradients = s.d_x(s.u) * s.d_x(s.v) + s.d_y(s.u) * s.d_y(s.v)
    return s.integral(s.y * gradients + (1 + s.y) * s.u * s.v)


def growth_product(s: Symbols) -> Expression:
    """((1 + y) u, v)_H, of which lambda times makes a coercive."""
    return s.integral((1 + s.y) * s.u * s.v)


def thesis_form(s: Symbols) -> Expression:
    """a(u, v) = integral of y/2 (u_x v_x + rho sigma (u_x v_y + u_y v_x) + sigma^2 u_y v_y) + y (j u_x + k u_y) v.

    j = (1 - gamma sgn x - mu rho sigma) / 2 and k = kappa - (gamma rho sigma sgn x + mu sigma^2) / 2.
    """
    u_x, u_y, v_x, v_y = s.d_x(s.u), s.d_y(s.u), s.d_x(s.v), s.d_y(s.v)
    mixing, sigma = s["rho"] * s["sigma"], s["sigma"]
    j = (1 - s["gamma"] * s.sign_x - s["mu"] * mixing) / 2
    k = s["kappa"] - (s["gamma"] * mixing * s.sign_x + s["mu"] * sigma**2) / 2
    symmetric = s.y / 2 * (u_x * v_x + mixing * (u_x * v_y + u_y * v_x) + sigma**2 * u_y * v_y)
    return s.integral(symmetric + s.y * (j * u_x + k * u_y) * s.v)


def _diffusion(s: Symbols) -> Expression:
    """y/2 (u_x v_x + 2 rho sigma u_y v_x + sigma^2 u_y v_y).

    The mixed derivative is integrated by parts in x alone, which makes u_y = 0 the natural condition on
    the top edge. Away from that edge the form is the thesis's.
    """
    u_x, u_y, v_x, v_y = s.d_x(s.u), s.d_y(s.u), s.d_x(s.v), s.d_y(s.v)
    return s.y / 2 * (u_x * v_x + 2 * s["rho"] * s["sigma"] * u_y * v_x + s["sigma"] ** 2 * u_y * v_y)


def _spot_drift(s: Symbols) -> Expression:
    """-(r - q - y/2 + gamma sgn(x) y/2) u_x v: the last term comes from differentiating the weight."""
    return -(s["carry"] + s.y / 2 * (s["gamma"] * s.sign_x - 1)) * s.d_x(s.u) * s.v


def _variance_drift(s: Symbols) -> Expression:
    """-(kappa (theta - y) - sigma^2/2 (beta - mu y) + rho sigma gamma sgn(x) y) u_y v.

    Under the speed measure, beta = 2 kappa theta / sigma^2 and mu = 2 kappa / sigma^2, the first two cancel.
    """
    unbalanced = s["kappa"] * (s["theta"] - s.y) - s["sigma"] ** 2 / 2 * (s["beta"] - s["mu"] * s.y)
    return -(unbalanced + s["rho"] * s["sigma"] * s["gamma"] * s.sign_x * s.y) * s.d_y(s.u) * s.v


def pricing_form(s: Symbols) -> Expression:
    """-(L u, v)_H for the generator L of (log S, Y), in a frame that does not move.

    The thesis's coercive problems add lambda ((1 + y) u, v)_H, with lambda the `reaction`.
    """
    return s.integral(
        _diffusion(s) + _spot_drift(s) + _variance_drift(s) + s["reaction"] * (1 + s.y) * s.u * s.v
    )


def transport_form(s: Symbols) -> Expression:
    """-(u_x, v)_H: what the pricing form gains for each unit of r - q."""
    return s.integral(-s.d_x(s.u) * s.v)
