"""Models that the package does not have. This one file is all that they need."""

import numpy as np

from vi_heston import Model, StochasticVolatility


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
