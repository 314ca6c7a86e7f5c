"""Constant volatility: Black's formula, and the American put's boundary from its integral equation."""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import ndtr


def put_boundary(rate, volatility, maturity, nodes=40):
    """b / K at time 0, without dividends, by the fixed point of Andersen, Lake and Offengenden (2016)."""
    z = np.cos(np.pi * np.arange(nodes + 1) / nodes)
    tau = (maturity * ((1 + z) / 2) ** 2)[:-1, None]
    angle, weights = legendre.leggauss(200)
    angle, weights = (angle + 1) * np.pi / 4, weights * np.pi / 4
    earlier, lag, jacobian = tau * np.sin(angle) ** 2, tau * np.cos(angle) ** 2, tau * np.sin(2 * angle)

    def d(ratio, time, sign):
        return (np.log(ratio) + (rate + sign * volatility**2 / 2) * time) / (volatility * np.sqrt(time))

    b = np.exp(-volatility * np.sqrt(tau))
    for _ in range(150):
        series = chebyshev.chebfit(z, np.append(np.log(b) ** 2, 0), nodes)
        past = np.exp(-np.sqrt(np.abs(chebyshev.chebval(2 * np.sqrt(earlier / maturity) - 1, series))))
        integral = (np.exp(-rate * lag) * ndtr(d(b / past, lag, -1)) * jacobian) @ weights
        b = (np.exp(-rate * tau) * ndtr(d(b, tau, -1)) + rate * integral[:, None]) / ndtr(d(b, tau, 1))
    return float(b[0, 0])


def black(kind, forward, strike, maturity, volatility, rate=0.0):
    sign, deviation = 1 if kind == "call" else -1, volatility * np.sqrt(maturity)
    d = np.log(forward / strike) / deviation + deviation / 2
    return float(
        np.exp(-rate * maturity) * sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))
    )
