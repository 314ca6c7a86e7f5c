"""Compute the up and down jumps of a recombining tree, and their probabilities.

The nodes of time n sit at w = j sqrt(h) with j = 2k - n, and a `Layer` maps w to the state.
"""

from typing import NamedTuple

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.kernel_cache import cached_njit


class Lattice(NamedTuple):
    """A lattice is a Markov chain in flat arrays, which numba takes as it is. Nodes are numbered through all times.

    Each node has three branches: down, up, and a third whose probability is 0 unless the step changes size.
    """

    first: Array
    """The nodes of time n are first[n] to first[n + 1] - 1, in increasing order of value."""
    value: Array
    successor: Array
    """This has the shape (nodes before the last time, 3), as do `probability` and `noise`."""
    probability: Array
    noise: Array
    """This is the Brownian part of each move. Its mean at each node is 0."""
    drift: Array
    """This is the mean move at each node, in the units of `noise`, relative to the centre of the lattice."""

    def nodes(self, n: int) -> slice:
        return slice(self.first[n], self.first[n + 1])

    def carry_forward(self, n: int, mass: Array) -> Array:
        """Return the weights at time n + 1 that the weights `mass` at time n lead to."""
        now = self.nodes(n)
        start = self.first[n + 1]
        end = self.first[n + 2]
        moved = self.probability[now] * mass[:, None]
        return np.bincount(self.successor[now].ravel() - start, moved.ravel(), end - start)


def single_path(values: Array) -> Lattice:
    """Return the deterministic chain that takes one of the values at each time."""
    steps = len(values) - 1
    successor = np.repeat(np.arange(1, steps + 1), 3).reshape(steps, 3)
    probability = np.tile([1.0, 0.0, 0.0], (steps, 1))
    return Lattice(np.arange(steps + 2), values, successor, probability, 0 * probability, np.zeros(steps))


class Layer(NamedTuple):
    """A layer describes the nodes y = (sqrt(centre) + sigma w / 2)_+^2 of one time.

    The state is (y - centre) / sigma, whose variance grows at the rate y. It stays defined at sigma = 0,
    where with centre = 1 it is w itself, which gives the rate's tree. The indices j of the nodes have the
    layer's `parity`.
    """

    root_centre: float
    sigma: float
    root_h: float
    parity: int


@cached_njit()
def _round_down(layer: Layer, j: float) -> float:
    """Return the highest index of the layer that is at most j."""
    return 2 * np.floor((j - layer.parity) / 2) + layer.parity


@cached_njit()
def _zero_index(layer: Layer) -> float:
    """Return the j at and below which the nodes are all y = 0."""
    return -2 * layer.root_centre / max(layer.sigma * layer.root_h, 1e-100)


@cached_njit()
def _state(layer: Layer, j: float) -> float:
    """Return the state (y - centre) / sigma at index j, without dividing by sigma."""
    w = max(j, _zero_index(layer)) * layer.root_h
    return w * (layer.root_centre + layer.sigma * w / 4)


@cached_njit()
def _index(layer: Layer, state: float) -> float:
    """Return the fractional index j of a state, which inverts `_state`."""
    root_y = np.sqrt(max(layer.root_centre**2 + layer.sigma * state, 0.0))
    return 2 * state / (root_y + layer.root_centre + 1e-300) / layer.root_h


@cached_njit()
def _multiple_jumps(layer: Layer, j: float, mean: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the indices and probabilities of the thesis's down and up jumps from node j.

        p_u = (mean - state(k_d)) / (state(k_u) - state(k_d)),   clipped to [0, 1]

    k_d <= k and k_u >= k + 1 are the nearest nodes around the mean. The third branch has probability 0.
    """
    aim = _index(layer, mean)
    down, up = min(j - 1, _round_down(layer, aim)), max(j + 1, -_round_down(layer, -aim))
    low, high = _state(layer, down), _state(layer, up)
    p_up = min(max((mean - low) / max(high - low, 1e-300), 0.0), 1.0)
    return (down, up, up), (1 - p_up, p_up, 0.0)


@cached_njit()
def _three_point_jumps(
    layer: Layer, mean: float, variance: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return three neighbouring indices, and probabilities that match the mean and the variance as far as they can.

    This serves a step onto a lattice of another spacing, where two jumps would miss the variance.
    """
    j = max(_round_down(layer, _index(layer, mean) + 1), _round_down(layer, _zero_index(layer)) + 2)
    a, b, c = _state(layer, j - 2) - mean, _state(layer, j) - mean, _state(layer, j + 2) - mean
    variance = min(max(variance, -b * c, -a * b), -a * c)
    p_a = (variance + b * c) / max((b - a) * (c - a), 1e-300)
    p_c = (variance + a * b) / ((c - a) * (c - b))
    return (j - 2, j, j + 2), (max(p_a, 0.0), max(1 - p_a - p_c, 0.0), max(p_c, 0.0))


@cached_njit()
def _branches(
    layer: Layer, j: Array, state: Array, mean: Array, centre: float, is_regular: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the targets, probabilities, noise and drift of the moves from nodes around `centre` onto `layer`.

    A regular step stays on a lattice of the same spacing and takes two jumps. Any other takes three.
    """
    targets = np.empty((len(j), 3))
    probability = np.empty((len(j), 3))
    noise = np.empty((len(j), 3))
    drift = np.zeros(len(j))
    lowest = _round_down(layer, _zero_index(layer))
    for node in range(len(j)):
        if is_regular:
            ends, chances = _multiple_jumps(layer, j[node], mean[node])
        else:
            y = (centre + layer.root_centre**2 + layer.sigma * (state[node] + mean[node])) / 2
            ends, chances = _three_point_jumps(layer, mean[node], y * layer.root_h**2)
        for b in range(3):
            targets[node, b] = max(ends[b], lowest)
            probability[node, b] = chances[b]
            noise[node, b] = _state(layer, ends[b]) - state[node]
            drift[node] += chances[b] * noise[node, b]
        for b in range(3):
            noise[node, b] -= drift[node]
    return targets, probability, noise, drift


@cached_njit()
def _prune(
    layer: Layer, targets: Array, probability: Array, mass: Array, tail: float
) -> tuple[Array, Array, Array, Array]:
    """Merge each node less likely than `tail` into the next one kept, or into the highest if none is above it.

    Return the successors, and the index, state and probability mass of the nodes kept.
    """
    lowest, highest = np.inf, -np.inf
    for node in range(len(mass)):
        lowest, highest = min(lowest, targets[node, 0]), max(highest, targets[node, 2])
    reached = np.zeros(int(highest - lowest) // 2 + 1)
    for node in range(len(mass)):
        for b in range(3):
            reached[int(targets[node, b] - lowest) // 2] += mass[node] * probability[node, b]
    j = np.empty(3 * len(mass))
    number = np.empty(len(reached))
    count = 0
    for i in range(len(reached)):
        number[i] = count
        if reached[i] >= tail:
            j[count] = lowest + 2 * i
            count = count + 1
    successor = np.empty(targets.shape, np.int64)
    state = np.empty(count)
    kept_mass = np.zeros(count)
    for node in range(len(mass)):
        for b in range(3):
            successor[node, b] = min(number[int(targets[node, b] - lowest) // 2], count - 1)
            kept_mass[successor[node, b]] += mass[node] * probability[node, b]
    for node in range(count):
        state[node] = _state(layer, j[node])
    return successor, j[:count], state, kept_mass


def grow(
    sigma: float, centre: Array, root: float, level: Array, pull: Array, lengths: Array, tail: float
) -> Lattice:
    """Build the tree of states from `root`, one layer at a time.

    Step n has the length lengths[n], and its mean goes the fraction pull[n] of the way to level[n].
    """
    steps = lengths.tolist()
    j = np.zeros(1)
    state = np.array([root])
    mass = np.ones(1)
    first = [0, 1]
    states = [state]
    moves = []
    for n, h in enumerate(steps):
        layer = Layer(float(centre[n + 1]) ** 0.5, float(sigma), h**0.5, (n + 1) % 2)
        is_regular = abs(h / steps[n - 1] - 1) < 1e-6 if n else bool(root == 0)
        mean = state + pull[n] * (level[n] - state)
        targets, probability, noise, drift = _branches(layer, j, state, mean, centre[n], is_regular)
        successor, j, state, mass = _prune(layer, targets, probability, mass, tail)
        moves.append((successor + first[-1], probability, noise, drift))
        states.append(state)
        first.append(first[-1] + len(j))
    return Lattice(np.array(first), np.concatenate(states), *map(np.concatenate, zip(*moves, strict=True)))
