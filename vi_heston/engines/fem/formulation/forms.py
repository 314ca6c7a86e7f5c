"""The weak form of a model's generator, in UFL. It compiles once, and serves every model.

With x = log(spot / strike) and the variance y, the generator is

    L u = a_xx/2 u_xx + a_xy u_xy + a_yy/2 u_yy + (carry - a_xx/2) u_x + b u_y,

and the form is -(L u, v)_H under the weight m = y^(beta - 1) exp(-gamma |x| - mu y), integrated by parts. The
model's b, a_xx, a_xy and a_yy / y are interpolated at the nodes, which is exact for Heston's. So every integrand
is a polynomial times the weight, and is integrated exactly however large a cell is.

The mesh's coordinates are (S, y), with S = e^x and d/dx = S d/dS. Functions linear in S, which payoffs and
far-field prices are, then lie in the finite-element space exactly.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vi_heston.engines.fem.formulation.symbols import Expression, Symbols


def h_product(s: Symbols) -> Expression:
    """(u, v)_H = integral of u v dm."""
    return s.integral(s.u * s.v)


def _diffusion(s: Symbols) -> Expression:
    """a_xx/2 u_x v_x + a_xy u_y v_x + a_yy/2 u_y v_y.

    The mixed derivative is integrated by parts in x alone, which makes u_y = 0 the natural condition on the top
    edge. On y = 0 no term is left, since a_yy m vanishes there.
    """
    u_x, u_y, v_x, v_y = s.d_x(s.u), s.d_y(s.u), s.d_x(s.v), s.d_y(s.v)
    return s.a_xx / 2 * u_x * v_x + s.a_xy * u_y * v_x + s.y * s.a_yy_over_y / 2 * u_y * v_y


def _spot_drift(s: Symbols) -> Expression:
    """-(carry - a_xx/2 - (a_xx m)_x / 2m) u_x v."""
    by_parts = s.d_x(s.a_xx) / 2 - s.gamma * s.sign_x * s.a_xx / 2
    return -(s.carry - s.a_xx / 2 - by_parts) * s.d_x(s.u) * s.v


def _variance_drift(s: Symbols) -> Expression:
    """-(b - (a_xy m)_x / m - (a_yy m)_y / 2m) u_y v. Under the variance's speed measure the last term cancels b."""
    in_x = s.d_x(s.a_xy) - s.gamma * s.sign_x * s.a_xy
    in_y = s.y * s.d_y(s.a_yy_over_y) + (s.beta - s.mu * s.y) * s.a_yy_over_y
    return -(s.b - in_x - in_y / 2) * s.d_y(s.u) * s.v


def pricing_form(s: Symbols) -> Expression:
    """a(u, v) = -(L u, v)_H. The thesis's coercive problems add lambda ((1 + y) u, v)_H, with lambda the `reaction`."""
    return s.integral(
        _diffusion(s) + _spot_drift(s) + _variance_drift(s) + s.reaction * (1 + s.y) * s.u * s.v
    )


def transport_form(s: Symbols) -> Expression:
    """-(u_x, v)_H: what the pricing form gains for each unit of r - q."""
    return s.integral(-s.d_x(s.u) * s.v)
