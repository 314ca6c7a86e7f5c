"""Estimate a price and its 95% half-width from the paths' cash flows and hedge gains."""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.problem import Problem
from vi_heston.problem.scales import Scales

_Z_95 = 1.959964
# A gain below this share of the amounts that it is a difference of counts as rounding.
_ROUNDING = 1e-10


class Moments(NamedTuple):
    """These are the sample moments of the hedged cash flow and the two gains, for each starting spot.

    The hedged cash flow is the cash less the gain of the hedge in the spot. `products` holds the sums of
    products about the means.
    """

    paths: int
    means: Array
    products: Array
    largest: Array
    """This is the largest square that one path adds to the products of the hedged cash flow."""

    @classmethod
    def of(cls, cash: Array, gains: Array) -> "Moments":
        columns = np.stack([cash - gains[0], *gains], axis=1)
        means = columns.mean(axis=2)
        columns -= means[..., None]
        products = np.einsum("sap,sbp->sab", columns, columns)
        return cls(cash.shape[1], means, products, (columns[:, 0] ** 2).max(axis=1))

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both samples together, by the pairwise update of means and centred products."""
        paths = self.paths + other.paths
        shift = other.means - self.means
        between = shift[:, :, None] * shift[:, None] * (self.paths * other.paths / paths)
        means = self.means + shift * (other.paths / paths)
        products = self.products + other.products + between
        return Moments(paths, means, products, np.maximum(self.largest, other.largest))


class Estimate(NamedTuple):
    price: Array
    error: Array
    is_erratic: Array
    """This is true where one path outweighs what the half-width allows for, as when the variance is infinite."""


def estimate(moments: Moments, whole_hedge: bool, rare_amount: float, scale: Array) -> Estimate:
    """Return the control-variate estimate, which is the mean less its regression on the gains, and its half-width.

    With `whole_hedge` the hedge in the spot keeps the coefficient 1, and only the other is fitted. `scale` is
    the size of the amounts that the gains are differences of.

    An event that no path met may still have probability 3 / paths, at 95% confidence. The half-width allows
    for one that is worth `rare_amount`, so it stays valid when few paths pay, or none.
    """
    paths = moments.paths
    controls = slice(2 if whole_hedge else 1, 3)
    gram = moments.products[:, controls, controls]
    cross = moments.products[:, controls, 0]
    # A gain that is all rounding has no zero mean, and regression would blow it up to the size of the price.
    squares = np.einsum("saa->sa", gram)
    noise = paths * (_ROUNDING * scale) ** 2
    unit = np.where(squares > noise[:, None], 1 / np.sqrt(squares + 1e-300), 0.0)
    scaled = gram * unit[:, None] * unit[..., None] + 1e-9 * np.eye(gram.shape[1])
    slopes = unit * np.linalg.solve(scaled, (cross * unit)[..., None])[..., 0]
    price = moments.means[:, 0] - (slopes * moments.means[:, controls]).sum(axis=1)
    residual = np.maximum(moments.products[:, 0, 0] - (slopes * cross).sum(axis=1), 0) / (paths - 3)
    error = np.hypot(_Z_95 * np.sqrt(residual / paths), 3 * rare_amount / paths) + 1e-12 * np.abs(price)
    outlier = np.maximum(moments.products[:, 0, 0] / 4, (20 * rare_amount + 1e-9 * np.abs(price)) ** 2)
    return Estimate(price, error, moments.largest > outlier)


def tail_length(scales: Scales, variance: float, horizon: float, upwards: bool) -> float:
    """Return the distance in log spot over which the far tail's probability falls by a factor e."""
    tail = scales.spot_tail(variance, horizon, upwards)
    return (tail.reach(1e-6) - tail.reach(1e-5)) / np.log(10)


def rare_amount(problem: Problem, variance: float, time: float) -> float:
    """Estimate what a path gains or loses, beyond any hedge, by reaching a far kink or a barrier."""
    model = problem.model
    scales = problem.scales
    option = problem.option
    left = option.maturity - time
    tails = (tail_length(scales, variance, left, upwards) for upwards in (False, True))
    stride = min(max(scales.spread(variance, left), *tails), 1.0)
    if table := option.payoff_table:
        centres = table.breaks
        amounts = [np.abs(table.steps[1]).max(initial=0)]
    else:
        ends = np.log([min(option.strike, *problem.at.spot), max(option.strike, *problem.at.spot)])
        centres = np.exp(np.linspace(ends[0] - 6 * stride, ends[1] + 6 * stride, 400))
        amounts = [option.strike * stride / 10]
    if len(centres):
        below, at, above = (
            option.payoff_at(option.maturity, centres * np.exp(k * stride), variance) for k in (-1, 0, 1)
        )
        chord = below + (above - below) / (1 + np.exp(stride))
        amounts.append(2 * np.abs(chord - at).max())
    if barrier := option.barrier:
        levels = [level for level in (barrier.lower, barrier.upper) if level]
        # What a barrier ends or starts is the whole option, which may pay far from it.
        spots = np.outer(levels, np.exp([-stride, 0, stride]))
        amounts.append(np.abs(option.payoff_at(option.maturity, spots, variance) - barrier.rebate).max())
    amounts.append(stride * min(sum(amount for _, amount in problem.dividends_due), option.strike))
    return float(np.max(amounts) * np.exp(np.maximum(-model.rate_curve.between(time, option.maturity), 0)))
