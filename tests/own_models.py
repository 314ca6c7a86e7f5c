"""Models that the package does not have. This one file is all that they need."""

import numpy as np

from vi_heston import Model, StochasticVolatility, TwoFactorModel


class ThreeHalves(StochasticVolatility):
    """dY = kappa Y (theta - Y) dt + sigma Y^1.5 dW."""

    kappa: float
    theta: float
    sigma: float
    rho: float

    def variance_drift(self, time, variance):
        return self.kappa * variance * (self.theta - variance)

    def covariance(self, time, spot, variance):
        return variance, self.rho * self.sigma * variance**2, self.sigma**2 * variance**3


class Garch(Model):
    """dY = kappa (theta - Y) dt + sigma Y dW."""

    def covariance(self, time, spot, variance):
        return variance, self.rho * self.sigma * variance**1.5, (self.sigma * variance) ** 2


class Leveraged(Model):
    """Heston's variance, and dS / S = ... + (1 + growth t) (S / 100)^power sqrt(Y) dB."""

    varies_in_time = True
    growth: float = 0
    power: float = 0

    def covariance(self, time, spot, variance):
        leverage = (1 + self.growth * time) * (spot / 100) ** self.power
        return leverage**2 * variance, leverage * self.rho * self.sigma * variance, self.sigma**2 * variance


class Displaced(Model):
    """Without rates, S - floor follows Heston's model."""

    floor: float

    def covariance(self, time, spot, variance):
        share = np.maximum(1 - self.floor / spot, 0)
        return share**2 * variance, share * self.rho * self.sigma * variance, self.sigma**2 * variance


class OnAClock(Model):
    """Without rates, this is Heston's model at the time t + t^2."""

    varies_in_time = True

    def variance_drift(self, time, variance):
        return (1 + 2 * time) * super().variance_drift(time, variance)

    def covariance(self, time, spot, variance):
        return tuple((1 + 2 * time) * part for part in super().covariance(time, spot, variance))


class DoubleHeston(TwoFactorModel):
    """Christoffersen, Heston and Jacobs's model: the spot's variance is the sum of two square-root processes."""

    factor = "v2"

    kappa: tuple[float, float]
    theta: tuple[float, float]
    sigma: tuple[float, float]
    rho: tuple[float, float]

    def dynamics(self, time, spot, variance, factor):
        both = (variance, factor)
        drift = [kappa * (theta - v) for kappa, theta, v in zip(self.kappa, self.theta, both, strict=True)]
        first, second = (rho * sigma * v for rho, sigma, v in zip(self.rho, self.sigma, both, strict=True))
        covariance = [
            [variance + factor, first, second],
            [first, self.sigma[0] ** 2 * variance, 0],
            [second, 0, self.sigma[1] ** 2 * factor],
        ]
        return drift, covariance, 0


class HestonCir(TwoFactorModel):
    """Heston's variance, and a short rate that follows Cox, Ingersoll and Ross's process."""

    factor = "short"

    def dynamics(self, time, spot, variance, factor):
        mixed = -0.5 * 0.3 * variance
        covariance = [[variance, mixed, 0], [mixed, 0.3**2 * variance, 0], [0, 0, 0.1**2 * factor]]
        return [1.5 * (0.04 - variance), 0.3 * (0.04 - factor)], covariance, factor
