"""The thesis's hybrid scheme: the variance and the rate walk on their trees, the price takes Euler steps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numba import njit

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice import Lattice, correlations, rate_lattice, variance_lattice
from vi_heston.engines.hybrid.mc.factors import Factors, batches, random_words
from vi_heston.problem import Model


@njit(cache=True, nogil=True, error_model="numpy")
def _walk(tree: Lattice, steps: Array, words: Array, nodes: Array, values: Array, noises: Array) -> None:
    """Moves the nodes, and records each step's noise and the integral of the value over it."""
    for n in range(len(steps)):
        for i in range(len(nodes)):
            node, u = np.uint64(nodes[i]), (words[n, i] + 0.5) / 2**32
            branch = np.uint64(u > tree.probability[node, 0]) + np.uint64(1 - u < tree.probability[node, 2])
            values[n, i], noises[n, i] = tree.value[node] * steps[n], tree.noise[node, branch]
            nodes[i] = tree.successor[node, branch]


def _bond_prices(rates: Lattice, steps: Array) -> Array:
    price = np.ones(len(rates.value))
    for n in reversed(range(len(steps))):
        now = rates.nodes(n)
        later = (rates.probability[now] * price[rates.successor[now]]).sum(axis=1)
        price[now] = np.exp(-rates.value[now] * steps[n]) * later
    return price


class Hybrid:
    def __init__(self, model: Model, variance: float, times: Array) -> None:
        self._steps = np.diff(times)
        self._variances, self._rates = variance_lattice(model, variance, times), rate_lattice(model, times)
        self._bond = _bond_prices(self._rates, self._steps)
        self._curve = None if model.stochastic_rate else model.rate_curve.integral(times)
        rho_1, rho_2, self._rho_3 = correlations(model)
        self.correlations = rho_1, rho_2

    def _move(self, tree: Lattice, steps: slice, rng: np.random.Generator, nodes: Array) -> Array:
        words = random_words(rng, steps, len(nodes))
        record = np.empty((2, *words.shape))
        _walk(tree, self._steps[steps], words, nodes, *record)
        return record

    def legs(self, stops: Array, rng: np.random.Generator, size: int) -> Iterator[tuple[Factors, Array]]:
        variance_nodes, rate_nodes = np.zeros((2, size), dtype=np.int64)
        for start, stop in pairwise(stops.tolist()):
            interest, integral, shock, rate_shock = np.zeros((4, size))
            for steps in batches(start, stop):
                integrals, noises = self._move(self._variances, steps, rng, variance_nodes)
                integral += integrals.sum(axis=0)
                shock += noises.sum(axis=0)
                if self._curve is None:
                    interests, noises = self._move(self._rates, steps, rng, rate_nodes)
                    interest += interests.sum(axis=0)
                    rate_shock += (np.sqrt(integrals / self._steps[steps, None]) * noises).sum(axis=0)
            if self._curve is not None:
                interest[:], rate_nodes[:] = self._curve[stop] - self._curve[start], stop
            ends = (
                self._variances.value[variance_nodes],
                self._rates.value[rate_nodes],
                self._bond[rate_nodes],
            )
            yield Factors(*ends, interest, integral, shock, rate_shock), self._rho_3**2 * integral
