"""Fit a Longstaff-Schwartz rule for when to exercise, backwards and on paths of its own.

The advantage of waiting is regressed on hat functions of the spot, each times 1, v, v^2 and r, where v and r
are the standardized volatility and rate. Hats follow any number of exercise regions, and barriers. The
hedge's gains join the regression to absorb noise, and are then dropped.
"""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.mc.book import Book, Choice, Simulation
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem.bounds import is_knocked_out

BYTES_PER_PATH_AND_DATE = 32
# Each hat is multiplied by 1, v, v^2 and r.
_TERMS = 4
_MOST_HATS = 14
_PATHS_PER_HAT = 250
# With fewer paths that might exercise on a date, the rule never exercises on it.
_FEWEST_PATHS = 40


class Rule(NamedTuple):
    """A rule exercises on one date where the fitted advantage of waiting is negative."""

    least: float
    """No path does worse than this by waiting, so an offer has to beat it."""
    knots: Array
    scales: Array
    """The volatility and the rate each have a row: the mean, 1 / deviation, and the lowest and highest value seen."""
    coefficients: Array


_NEVER = Rule(np.inf, np.array([0.0, 1.0]), np.zeros((2, 4)), np.zeros((2, _TERMS)))


@cached_njit(nogil=True, error_model="numpy", inline="always")
def _locate(
    knots: Array, scales: Array, spot: float, variance: float, rate: float
) -> tuple[int, float, float, float]:
    """Return the spot's cell among the knots, its place in it from 0 to 1, v and r. Nothing is extrapolated."""
    cell = 0
    for k in range(1, len(knots) - 1):
        cell += spot > knots[k]
    place = min(max((spot - knots[cell]) / (knots[cell + 1] - knots[cell]), 0.0), 1.0)
    v = (min(max(np.sqrt(variance), scales[0, 2]), scales[0, 3]) - scales[0, 0]) * scales[0, 1]
    r = (min(max(rate, scales[1, 2]), scales[1, 3]) - scales[1, 0]) * scales[1, 1]
    return cell, place, v, r


@cached_njit(nogil=True, error_model="numpy")
def _cell_products(knots: Array, scales: Array, rows: Array) -> Array:
    """Return each cell's part of the normal equations.

    It holds the upper triangle of the sums of products among its two hats' eight terms, the two gains and the
    target.
    """
    products = np.zeros((len(knots) - 1, 12, 12))
    f = np.zeros(12)
    for i in range(rows.shape[1]):
        cell, place, v, r = _locate(knots, scales, rows[0, i], rows[1, i], rows[2, i])
        f[0], f[1], f[2], f[3] = 1 - place, (1 - place) * v, (1 - place) * v * v, (1 - place) * r
        f[4], f[5], f[6], f[7] = place, place * v, place * v * v, place * r
        f[8], f[9], f[10] = rows[3, i], rows[4, i], rows[5, i]
        for a in range(10):
            for b in range(a, 11):
                products[cell, a, b] += f[a] * f[b]
    return products


@cached_njit(nogil=True, error_model="numpy")
def _exercise(
    rule: Rule,
    spot: Array,
    variance: Array,
    rate: Array,
    offer: Array,
    discount: Array,
    weight: Array,
    cash: Array,
) -> None:
    """Pay the discounted offer into `cash`, and set the weight to 0, on the paths where the rule exercises."""
    least, knots, scales, c = rule
    for i in range(len(spot)):
        if weight[i] > 0 and offer[i] * discount[i] > least:
            k, place, v, r = _locate(knots, scales, spot[i], variance[i], rate[i])
            left = c[k, 0] + v * (c[k, 1] + v * c[k, 2]) + r * c[k, 3]
            right = c[k + 1, 0] + v * (c[k + 1, 1] + v * c[k + 1, 2]) + r * c[k + 1, 3]
            if left + place * (right - left) < 0:
                cash[i] += weight[i] * offer[i] * discount[i]
                weight[i] = 0.0


def exercise(rules: list[Rule], choice: Choice, book: Book) -> None:
    """Stop the paths on which their starting spot's rule says to exercise."""
    state = choice.state
    for rule, spot, offer, weight, cash in zip(
        rules, choice.spot, choice.offer, book.weight, book.cash, strict=True
    ):
        _exercise(rule, spot, state.variance, state.rate, offer, state.discount, weight, cash)


def _standardization(values: Array) -> tuple[float, float, float, float]:
    """Return a row of `Rule.scales`. A variable that is all but constant gets the factor 0, and drops out."""
    mean, deviation = values.mean(), values.std()
    return mean, 1 / deviation if deviation > 1e-5 * abs(mean) else 0.0, values.min(), values.max()


def _fit_rule(least: float, rows: Array) -> Rule:
    """Fit one date's rule by least squares, through scaled normal equations with a small ridge.

    `rows` holds the spot, the variance, the rate, the two gains and the advantage of waiting, on the paths
    that might exercise.
    """
    if rows.shape[1] < _FEWEST_PATHS:
        return _NEVER
    hats = int(np.clip(rows.shape[1] // _PATHS_PER_HAT, 2, _MOST_HATS))
    sample = np.sort(rows[0, :4096])
    # Knots crowd towards the extreme spots, which are few but are where exercise begins.
    levels = np.sin(np.linspace(0.03, np.pi / 2 - 0.03, hats)) ** 2
    knots = np.unique(sample[(levels * len(sample)).astype(int)])
    if len(knots) == 1:
        knots = np.array([knots[0], 2 * knots[0] + 1])
    scales = np.array([_standardization(np.sqrt(rows[1, :4096])), _standardization(rows[2, :4096])])
    size = _TERMS * len(knots) + 2
    sums = np.zeros((size + 1, size + 1))
    for cell, products in enumerate(_cell_products(knots, scales, rows)):
        places = np.r_[_TERMS * cell : _TERMS * (cell + 2), size - 2 : size + 1]
        sums[places[:, None], places] += products[:11, :11]
    gram = sums[:size, :size] + np.triu(sums[:size, :size], 1).T
    unit = 1 / np.sqrt(np.diag(gram) + 1e-300)
    solution = unit * np.linalg.solve(
        gram * unit * unit[:, None] + 1e-7 * np.eye(size), sums[:size, size] * unit
    )
    return Rule(least, knots, scales, solution[:-2].reshape(-1, _TERMS))


def fit_rules(simulation: Simulation, spot: float, rng: np.random.Generator, size: int) -> list[Rule]:
    """Fit one rule for each early exercise date, by backward induction. Amounts are discounted to the first date."""
    book = Book(simulation, np.array([spot]), size)
    history = []
    for state, spots, offer in book.choices(rng):
        now = spots[0], state.variance, state.rate, offer[0] * state.discount
        history.append(np.array([*now, book.weight[0], book.cash[0], *book.gains[:, 0]], dtype=np.float32))
        # Each period starts afresh, so that paths which have touched a barrier still inform the fit.
        book.weight[:] = ~is_knocked_out(simulation.problem, spots)
        book.cash[:] = 0
        book.gains[:] = 0

    rules = []
    future = np.array([book.cash[0], *book.gains[:, 0]])
    ones = np.ones(size)
    while history:
        record = history.pop().astype(float)
        spots, variance, rate, offer, survival = record[:5]
        least = float(future[0].min())
        chosen = np.flatnonzero((offer > least) & ~is_knocked_out(simulation.problem, spots))
        rows = np.vstack([record[:3].take(chosen, axis=1), future[[1, 2, 0]].take(chosen, axis=1)])
        rows[5] -= offer[chosen]
        rules.append(_fit_rule(least, rows))
        waits = np.ones(size)
        taken = np.zeros(size)
        _exercise(rules[-1], spots, variance, rate, offer, ones, waits, taken)
        future *= waits
        future[0] += taken
        future = record[5:] + survival * future
    return rules[::-1]
