"""Simulate the thesis's hybrid scheme.

The variance and the rate walk on their trees, and the log spot takes Euler steps.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice import Lattice, correlations, rate_lattice, variance_lattice
from vi_heston.engines.hybrid.mc.factors import STEPS_PER_CALL, Factors, batches, on_every_path, random_words
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.problem import Model


@cached_njit(nogil=True, error_model="numpy")
def _walk(
    tree: Lattice,
    steps: Array,
    words: Array,
    nodes: Array,
    sums: Array,
    by_step: Array | None,
    loadings: Array | None,
) -> None:
    """Move each path's node through the steps, in place.

    sums[0] gains the integral of the tree's value. sums[1] gains its noise, times the root of any `loadings`.
    `by_step`, if given, gets the value in each step.
    """
    value = tree.value
    probability = tree.probability
    noises = tree.noise
    successor = tree.successor
    for n in range(len(steps)):
        for i in range(len(nodes)):
            node = np.uint64(nodes[i])
            u = (words[n, i] + 0.5) / 2**32
            branch = np.uint64(u > probability[node, 0]) + np.uint64(1 - u < probability[node, 2])
            sums[0, i] += value[node] * steps[n]
            sums[1, i] += (
                noises[node, branch] if loadings is None else noises[node, branch] * np.sqrt(loadings[n, i])
            )
            nodes[i] = successor[node, branch]
            if by_step is not None:
                by_step[n, i] = value[node]


@cached_njit(nogil=True)
def _gather(table: Array, nodes: Array, values: Array) -> None:
    for i in range(len(nodes)):
        values[i] = table[np.uint64(nodes[i])]


def _bond_prices(rates: Lattice, steps: Array) -> Array:
    """Return the price at each node of the bond that matures at the last time, by backward induction."""
    price = np.ones(len(rates.value))
    for n in reversed(range(len(steps))):
        now = rates.nodes(n)
        later = (rates.probability[now] * price[rates.successor[now]]).sum(axis=1)
        price[now] = np.exp(-rates.value[now] * steps[n]) * later
    return price


class Hybrid:
    """This `Scheme` draws the variance and the rate from their multiple-jump binomial trees."""

    def __init__(self, model: Model, variance: float, times: Array) -> None:
        self._steps = np.diff(times)
        self._variances = variance_lattice(model, variance, times)
        self._rates = rate_lattice(model, times)
        self._bond = _bond_prices(self._rates, self._steps)
        self._curve = None if model.stochastic_rate else model.rate_curve.integral(times)
        rho_1, rho_2, self._rho_3 = correlations(model)
        self.correlations = rho_1, rho_2

    def legs(self, stops: Array, rng: np.random.Generator, size: int) -> Iterator[tuple[Factors, Array]]:
        variance_nodes, rate_nodes = np.zeros((2, size), dtype=np.int64)
        variances = None if self._curve is not None else np.empty((STEPS_PER_CALL, size))
        for start, stop in pairwise(stops.tolist()):
            sums = np.zeros((5, size))
            for steps in batches(start, stop):
                lengths = self._steps[steps]
                _walk(
                    self._variances,
                    lengths,
                    random_words(rng, steps, size),
                    variance_nodes,
                    sums[:2],
                    variances,
                    None,
                )
                if variances is not None:
                    _walk(
                        self._rates,
                        lengths,
                        random_words(rng, steps, size),
                        rate_nodes,
                        sums[2:],
                        None,
                        variances,
                    )
            integral, shock, interest, rate_shock, variance = sums
            _gather(self._variances.value, variance_nodes, variance)
            if self._curve is None:
                rate = self._rates.value[rate_nodes]
                bond = self._bond[rate_nodes]
            else:
                known = self._rates.value[stop], self._bond[stop], self._curve[stop] - self._curve[start]
                rate, bond, interest = on_every_path(known, size)
            yield (
                Factors(variance, rate, bond, interest, integral, shock, rate_shock),
                self._rho_3**2 * integral,
            )
