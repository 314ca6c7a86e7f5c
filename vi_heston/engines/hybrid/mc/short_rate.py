"""Step Hull-White's r = sigma R + phi(t) exactly, using that R, its integral and its noise are jointly normal."""

from math import exp

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import ShortRate, StochasticVolatility
from vi_heston.problem.decay import decay_integral


class ExactRate:
    """This simulates dR = -kappa R dt + dW. Without Hull-White, sigma is 0 and the rate follows the curve."""

    def __init__(self, model: StochasticVolatility, times: Array) -> None:
        rate = model.stochastic_rate or ShortRate(kappa=0, sigma=0, rho=0)
        self._kappa = rate.kappa
        self._sigma = rate.sigma
        self._steps = np.diff(times)
        so_far, to_come = (rate.integrated_variance(t) for t in (times - times[0], times[-1] - times))
        self._phi_integral = model.rate_curve.between(times[0], times) + so_far / 2
        self._log_bond = self._phi_integral - self._phi_integral[-1] + to_come / 2
        self._duration = decay_integral(rate.kappa, times[-1] - times)

        # The integral of R over a step is memory R + loading dW + spread Z.
        self._memory = decay_integral(rate.kappa, self._steps)
        pull = np.maximum(rate.kappa * self._steps, 1e-7)
        self._loading = self._steps * (pull + np.expm1(-pull)) / pull**2
        total = ShortRate(kappa=rate.kappa, sigma=1, rho=0).integrated_variance(self._steps)
        self._spread = np.sqrt(np.maximum(total - self._loading**2 * self._steps, 0))

    def advance(
        self,
        steps: slice,
        rng: np.random.Generator,
        integrals: Array,
        r: Array,
        interest: Array,
        shock: Array,
        along: tuple[float, Array] | None = None,
    ) -> None:
        """Advance R, which `r` holds, and add to `interest` and `shock`, given each step's integral of the variance.

        `along` holds the correlation with the variance's noise, and that noise. `shock` gets only the part of
        the rate's noise that is independent of it.
        """
        interest += self._phi_integral[steps.stop] - self._phi_integral[steps.start]
        for n, integral in enumerate(integrals, steps.start):
            first, second = rng.standard_normal((2, len(r)))
            whole = along[0] * along[1] + np.sqrt(1 - along[0] ** 2) * first if along else first
            noise = np.sqrt(self._steps[n]) * whole
            area = self._memory[n] * r + self._loading[n] * noise + self._spread[n] * second
            r += noise - self._kappa * area
            interest += self._sigma * area
            shock += np.sqrt(integral) * first

    def known(self, start: int, stop: int) -> tuple[float, float]:
        """Return the bond's price at `stop` and the interest since `start`, for a rate without Hull-White."""
        return exp(self._log_bond[stop]), self._phi_integral[stop] - self._phi_integral[start]

    def bond(self, step: int, r: Array) -> Array:
        """Return the price at this step of the bond that matures at the last time, where R has the values `r`."""
        return np.exp(self._log_bond[step] - self._sigma * self._duration[step] * r)
