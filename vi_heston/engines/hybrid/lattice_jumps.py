"""The up and down jumps of a recombining tree, and their probabilities.

The nodes of a time sit at w = j sqrt(h), with j = 2k - n, and a process maps w to its own state.
"""

from typing import NamedTuple, Protocol

import numpy as np

from vi_heston.arrays import Array


class Lattice(NamedTuple):
    """A Markov chain on flat arrays, which numba takes as it is. Nodes are numbered through all times.

    Each node has three branches: down, up, and a third whose probability is 0 unless the step changes size.
    """

    first: Array
    """The nodes of time n are first[n] to first[n + 1] - 1, in increasing order of value."""
    value: Array
    successor: Array
    """(nodes before the last time, 3), as are `probability` and `noise`."""
    probability: Array
    noise: Array
    """The Brownian part of each move. Its mean at each node is 0."""
    drift: Array
    """The mean move at each node, in the units of `noise`, against the centre of the lattice."""

    def nodes(self, n: int) -> slice:
        return slice(self.first[n], self.first[n + 1])

    def carry_forward(self, n: int, mass: Array) -> Array:
        """The weights at time n + 1 that weights at time n lead to."""
        now, start, end = self.nodes(n), self.first[n + 1], self.first[n + 2]
        moved = self.probability[now] * mass[:, None]
        return np.bincount(self.successor[now].ravel() - start, moved.ravel(), end - start)


class Process(Protocol):
    def floor(self, n: int) -> float:
        """The w at and below which the nodes of time n coincide."""

    def state(self, n: int, w: Array) -> Array: ...

    def position(self, n: int, state: Array) -> Array:
        """The inverse of `state`."""

    def value(self, n: int, state: Array) -> Array: ...

    def mean(self, n: int, state: Array) -> Array:
        """The mean state one step later."""

    def variance_rate(self, n: int, state: Array) -> Array: ...


def single_path(values: Array) -> Lattice:
    steps = len(values) - 1
    successor = np.repeat(np.arange(1, steps + 1), 3).reshape(steps, 3)
    probability = np.tile([1.0, 0.0, 0.0], (steps, 1))
    return Lattice(np.arange(steps + 2), values, successor, probability, 0 * probability, np.zeros(steps))


def _round_down(j: Array | float, n: int) -> Array:
    """The highest index of time n that is at most j."""
    return 2 * np.floor((j - n) / 2) + n


def _multiple_jumps(process: Process, n: int, j: Array, mean: Array, root_h: float) -> tuple[Array, Array]:
    """k_d <= k and k_u >= k + 1 are the nearest nodes around the mean, and p_u matches the mean."""
    aim = process.position(n + 1, mean) / root_h
    down, up = np.minimum(j - 1, _round_down(aim, n + 1)), np.maximum(j + 1, -_round_down(-aim, n + 1))
    low, high = process.state(n + 1, down * root_h), process.state(n + 1, up * root_h)
    p_up = np.clip((mean - low) / np.maximum(high - low, 1e-300), 0, 1)
    return np.array([down, up, up]).T, np.array([1 - p_up, p_up, 0 * p_up]).T


def _bridge(process: Process, n: int, state: Array, mean: Array, root_h: float) -> tuple[Array, Array]:
    """Onto a lattice of another spacing, two jumps would miss the variance; three match it too."""
    nearest = _round_down(process.position(n + 1, mean) / root_h + 1, n + 1)
    middle = np.maximum(nearest, _round_down(process.floor(n + 1) / root_h, n + 1) + 2)
    targets = middle[:, None] + np.array([-2, 0, 2])
    a, b, c = process.state(n + 1, targets * root_h).T - mean
    variance = np.clip(process.variance_rate(n, state) * root_h**2, np.maximum(-b * c, -a * b), -a * c)
    p_a = (variance + b * c) / np.maximum((b - a) * (c - a), 1e-300)
    p_c = (variance + a * b) / ((c - a) * (c - b))
    return targets, np.clip(np.array([p_a, 1 - p_a - p_c, p_c]).T, 0, 1)


def grow(process: Process, root: float, times: Array, tail: float) -> Lattice:
    """The tree from the state `root`. A jump to a node less likely than `tail` ends at the next one kept."""
    steps = np.diff(times)
    j, state, mass = np.zeros(1), np.array([root]), np.ones(1)
    first, values, moves = [0, 1], [process.value(0, state)], []
    for n, root_h in enumerate(np.sqrt(steps).tolist()):
        mean = process.mean(n, state)
        if abs(steps[n] / steps[n - 1] - 1) < 1e-6 if n else root == 0:
            targets, probability = _multiple_jumps(process, n, j, mean, root_h)
        else:
            targets, probability = _bridge(process, n, state, mean, root_h)
        targets = np.maximum(targets, _round_down(process.floor(n + 1) / root_h, n + 1))
        move = process.state(n + 1, targets * root_h) - state[:, None]
        drift = (probability * move).sum(axis=1)

        moved = (probability * mass[:, None]).ravel()
        reached, which = np.unique(targets.ravel(), return_inverse=True)
        j = reached[np.bincount(which, moved) >= tail]
        successor = np.minimum(np.searchsorted(j, targets), len(j) - 1)
        mass, state = np.bincount(successor.ravel(), moved), process.state(n + 1, j * root_h)

        moves.append((successor + first[-1], probability, move - drift[:, None], drift))
        values.append(process.value(n + 1, state))
        first.append(first[-1] + len(j))
    columns = (np.ascontiguousarray(np.concatenate(column)) for column in zip(*moves, strict=True))
    return Lattice(np.array(first), np.concatenate(values), *columns)
