"""Constant volatility: Black's formula, and the American put's boundary from its integral equation."""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import ndtr


def put_boundary(rate, volatility, maturity, dividend=0.0, nodes=40):
    """b / K at time 0, by the fixed point of Andersen, Lake and Offengenden (2016)."""
    z = np.cos(np.pi * np.arange(nodes + 1) / nodes)
    tau = (maturity * ((1 + z) / 2) ** 2)[:-1, None]
    angle, weights = legendre.leggauss(200)
    angle, weights = (angle + 1) * np.pi / 4, weights * np.pi / 4
    earlier, lag, jacobian = tau * np.sin(angle) ** 2, tau * np.cos(angle) ** 2, tau * np.sin(2 * angle)
    limit = min(1, rate / dividend) if dividend else 1

    def side(ratio, past_ratio, sign, discount):
        def d(ratio, time):
            drift = rate - dividend + sign * volatility**2 / 2
            return (np.log(ratio) + drift * time) / (volatility * np.sqrt(time))

        integral = (np.exp(-discount * lag) * ndtr(d(past_ratio, lag)) * jacobian) @ weights
        return np.exp(-discount * tau) * ndtr(d(ratio, tau)) + discount * integral[:, None]

    b = limit * np.exp(-volatility * np.sqrt(tau))
    for _ in range(150):
        series = chebyshev.chebfit(z, np.append(np.log(b / limit) ** 2, 0), nodes)
        squares = chebyshev.chebval(2 * np.sqrt(earlier / maturity) - 1, series)
        past = limit * np.exp(-np.sqrt(np.abs(squares)))
        b = side(b, b / past, -1, rate) / side(b, b / past, 1, dividend)
    return float(b[0, 0])


def black(kind, forward, strike, maturity, volatility, rate=0.0):
    sign, deviation = 1 if kind == "call" else -1, volatility * np.sqrt(maturity)
    d = np.log(forward / strike) / deviation + deviation / 2
    return float(
        np.exp(-rate * maturity) * sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))
    )
