"""Integrate e^(iuk) f(u) over u > 0 by adaptive Filon quadrature, at a cost that does not depend on k.

A short maturity or a correlation near 1 makes f decay over millions of oscillations. On each panel the
phase's linear part is taken out, the rest is fitted by Legendre polynomials, and those are integrated against
the oscillation exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from vi_heston.arrays import Array

_ORDER = 20
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_DEGREES = np.arange(_ORDER)
# This matrix takes values at the Gauss nodes to Legendre coefficients.
_TO_COEFFICIENTS = legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (_DEGREES + 0.5)
_PANEL_TOLERANCE = 1e-14
_MAX_PANELS = 20_000
_DOUBLINGS = 46
END = 2.0**_DOUBLINGS
"""The quadrature stops at this u."""

type Integrands = Callable[[Array], tuple[Array, Array]]
"""Such a function maps u to (exponent, factors). Integrand j is factors[j] e^exponent; the first sets the accuracy."""


@dataclass(frozen=True)
class Panels:
    """Panels hold the fitted integrands, as e^(i frequency (u - centre)) times a Legendre series on each panel."""

    centres: Array
    radii: Array
    frequencies: Array
    coefficients: Array
    errors: Array
    """These estimate the fit's error in each integral. What lies beyond `END` is for the caller to bound."""

    def integrate(self, k: Array) -> Array:
        """Return the real parts of the integrals, indexed [integrand, k]."""
        block = max(1, 200_000 // (_ORDER * len(self.centres) + 1))
        return np.hstack([self._integrate(k[start : start + block]) for start in range(0, len(k), block)])

    def _integrate(self, k: Array) -> Array:
        """Sum over the panels, using that e^(iat) P_n(t) integrates to 2 i^n j_n(a) over -1 < t < 1.

        P_n is Legendre's polynomial, and j_n the spherical Bessel function.
        """
        angle = (k[:, None] + self.frequencies) * self.radii
        phase = 2 * self.radii * np.exp(1j * k[:, None] * self.centres)
        turn = np.where(angle < 0, -1j, 1j)[..., None] ** _DEGREES
        moments = spherical_jn(_DEGREES, np.abs(angle)[..., None]) * turn * phase[..., None]
        return np.tensordot(self.coefficients, moments, axes=([1, 2], [1, 2])).real


def fit_panels(integrands: Integrands) -> Panels:
    """Fit the integrands on panels that double in length up to `END`.

    Each panel is halved until its fit is at rounding level.
    """
    edges = np.concatenate([[0], 2.0 ** np.arange(-1, _DOUBLINGS + 1)])
    centres, radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    accepted: list[tuple[Array, ...]] = []
    errors = np.zeros(())
    while len(centres):
        exponent, factors = integrands(centres[:, None] + radii[:, None] * _NODES)
        frequencies = (exponent[:, -1] - exponent[:, 0]).imag / (2 * radii * _NODES[-1])
        slow = np.exp(exponent - 1j * (frequencies * radii)[:, None] * _NODES)
        coefficients = (factors * slow) @ _TO_COEFFICIENTS
        misfits = 2 * radii * np.abs(coefficients[..., -3:]).sum(axis=2)
        done = misfits[0] <= _PANEL_TOLERANCE
        if sum(len(part[0]) for part in accepted) + 2 * len(centres) > _MAX_PANELS:
            done[:] = True
        # Rounding grows with an integrand's size.
        errors = errors + (misfits + 1e-15 * radii * np.abs(coefficients[..., 0]))[:, done].sum(axis=1)
        keep = done & (exponent.real.max(axis=1) > -60)
        accepted.append((centres[keep], radii[keep], frequencies[keep], coefficients[:, keep].swapaxes(0, 1)))
        half = radii[~done] / 2
        centres, radii = np.concatenate([centres[~done] - half, centres[~done] + half]), np.tile(half, 2)
    centres, radii, frequencies, coefficients = (np.concatenate(part) for part in zip(*accepted, strict=True))
    return Panels(centres, radii, frequencies, coefficients.swapaxes(0, 1), errors)
