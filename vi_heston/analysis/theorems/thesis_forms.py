"""The thesis's inner products and its bilinear form, as printed in its first chapter."""

from vi_heston.engines.fem.formulation.symbols import Expression, Symbols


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
    kappa, sigma, rho = s.extras
    j = (1 - s.gamma * s.sign_x - s.mu * rho * sigma) / 2
    k = kappa - (s.gamma * rho * sigma * s.sign_x + s.mu * sigma**2) / 2
    symmetric = s.y / 2 * (u_x * v_x + rho * sigma * (u_x * v_y + u_y * v_x) + sigma**2 * u_y * v_y)
    return s.integral(symmetric + s.y * (j * u_x + k * u_y) * s.v)
