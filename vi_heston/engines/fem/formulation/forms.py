"""The weak form of a model's generator, in UFL. It compiles once for each dimension, and serves every model.

Axis 0 is x = log(spot / strike), and the others are the model's factors. The generator is

    L u = 1/2 sum of a_ij u_ij + sum of b_i u_i - c u,    with b_0 = carry + c - a_00 / 2,

and the form is -(L u, v)_H under a product m of one weight for each axis, integrated by parts. Each weight is of
Pearson's family: (span m)' = slope m, where span and slope are linear. For the variance's y^(beta - 1) exp(-mu y),
span = y and slope = beta - mu y.

The model's b_i, c, a_ij and a_ii / span_i are interpolated at the nodes, which is exact for Heston's. So every
integrand is a polynomial times the weight, and is integrated exactly however large a cell is.

The mesh's first coordinate is S = e^x, with d/dx = S d/dS. Functions linear in S, which payoffs and far-field
prices are, then lie in the finite-element space exactly.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

from vi_heston.engines.fem.formulation.vocabulary import Expression, Symbols

type Form = Callable[[Symbols], Any]
"""A function such as those below."""


def h_product(s: Symbols) -> Expression:
    """Return (u, v)_H, the integral of u v dm."""
    return s.integral(s.u * s.v)


def _second_order(s: Symbols, i: int, j: int) -> Expression:
    """Return the integrand of -(k u_ij, v)_H, where k is a_ii / 2 or a_ij. By parts along axis i, it is

        k u_j v_i + (k m)_i / m u_j v.

    Where a factor degenerates no boundary term is left, since a_ii m vanishes there. On its top edge, u_i = 0 is the
    natural condition. The flux a_ij m between two factors need not vanish at 0, so that term stays as it is.
    """
    if 0 < i < j:
        return -s.covariance[i, j] * s.d(i, s.d(j, s.u)) * s.v
    k_over_span = s.covariance[i, j]
    by_parts = s.span[i] * s.d(i, k_over_span) + s.slope[i] * k_over_span
    integrand = (s.span[i] * k_over_span * s.d(i, s.v) + by_parts * s.v) * s.d(j, s.u)
    return integrand / 2 if i == j else integrand


def _first_order(s: Symbols, i: int) -> Expression:
    """Return the integrand of -(b_i u_i, v)_H."""
    drift = s.drift[i] if i else s.carry + s.discount - s.covariance[0, 0] / 2
    return -drift * s.d(i, s.u) * s.v


def pricing_form(s: Symbols) -> Expression:
    """Return a(u, v) = -(L u, v)_H, plus the thesis's lambda ((1 + y) u, v)_H with lambda the `reaction`."""
    diffusion = sum(_second_order(s, i, j) for i, j in combinations_with_replacement(s.axes, 2))
    transport = sum(_first_order(s, i) for i in s.axes)
    return s.integral(diffusion + transport + (s.discount + s.reaction * (1 + s.y)) * s.u * s.v)


def transport_form(s: Symbols) -> Expression:
    """Return -(u_x, v)_H, which the pricing form gains for each unit of carry."""
    return s.integral(-s.d(0, s.u) * s.v)
