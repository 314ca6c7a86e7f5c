"""The thesis's inner products and its bilinear form, as printed in its first chapter."""

from vi_heston.engines.fem.formulation.vocabulary import Expression, Symbols


def v_product(s: Symbols) -> Expression:
    """Return (u, v)_V = integral of (y grad u . grad v + (1 + y) u v) dm."""
    gradients = s.d(0, s.u) * s.d(0, s.v) + s.d(1, s.u) * s.d(1, s.v)
    return s.integral(s.y * gradients + (1 + s.y) * s.u * s.v)


def growth_product(s: Symbols) -> Expression:
    """Return ((1 + y) u, v)_H, of which lambda times makes a coercive."""
    return s.integral((1 + s.y) * s.u * s.v)


def thesis_form(s: Symbols) -> Expression:
    """Return the thesis's a(u, v), the integral of

        y/2 (u_x v_x + rho sigma (u_x v_y + u_y v_x) + sigma^2 u_y v_y) + y (j u_x + k u_y) v,

    where j = (1 - gamma sgn x - mu rho sigma) / 2 and k = kappa - (gamma rho sigma sgn x + mu sigma^2) / 2.
    """
    u_x, u_y, v_x, v_y = s.d(0, s.u), s.d(1, s.u), s.d(0, s.v), s.d(1, s.v)
    kappa, sigma, rho = s.extras
    j = (1 - s.gamma * s.sign_x - s.mu * rho * sigma) / 2
    k = kappa - (s.gamma * rho * sigma * s.sign_x + s.mu * sigma**2) / 2
    symmetric = s.y / 2 * (u_x * v_x + rho * sigma * (u_x * v_y + u_y * v_x) + sigma**2 * u_y * v_y)
    return s.integral(symmetric + s.y * (j * u_x + k * u_y) * s.v)
