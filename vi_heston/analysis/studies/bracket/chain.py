"""Approximate any model by a Markov chain with few branches, so that a conditional expectation is a short sum.

The variance and the spot's own noise each take two values, which match the step's means and covariances. A
jump's size takes the nodes of a trapezoidal rule, which shift from step to step.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.moments import coefficients_on_paths, step_moments
from vi_heston.engines.kernel_cache import cached_njit
from vi_heston.errors import InputError
from vi_heston.problem import Barrier, Jumps, Problem

DIFFUSIVE = 4
"""The diffusion takes this many branches, which come first. Each pair of them shares a variance."""
# The rule for a jump's size reaches this many standard deviations of a normal variable.
_JUMP_REACH = 5.5
# Each step shifts the rule's nodes by this part of their spacing, so that its errors average out.
_GOLDEN_SHIFT = (5**0.5 - 1) / 2
# A law that needs a larger jump of the log spot is refused.
_LARGEST_JUMP = 60.0
# This caps the gap in log spot between the two values of the variance, to prevent overflow.
_LARGEST_MOVE = 20.0
# The spot at the lower variance is kept between this and its reciprocal, to prevent overflow.
_LARGEST_SPOT = 1e40


class Branches(NamedTuple):
    """Branches hold the outcomes of one step and their probabilities, in arrays indexed [branch, path]."""

    spots: Array
    variances: Array
    chances: Array


def jump_nodes(jumps: Jumps, step: int) -> tuple[Array, Array]:
    """Return the factors e^Z by which a jump multiplies the spot, and their probabilities.

    The rule is trapezoidal in a standard normal variable, of which the log jump Z is a function. Its nodes
    reach far enough for the mean of e^Z too.
    """
    if jumps.law == "merton":
        mean, std = jumps.parameters
        z = np.arange(-_JUMP_REACH, _JUMP_REACH + std) + step * _GOLDEN_SHIFT % 1
        sizes = mean + std * z
        chances = np.exp(-z * z / 2)
    else:
        p_up, up, down = jumps.parameters
        z = np.arange(-_JUMP_REACH, _JUMP_REACH * np.sqrt(up / (up - 1)) if p_up else _JUMP_REACH)
        z = z + step * _GOLDEN_SHIFT % 1
        sizes = np.outer([-1 / up, 1 / down], log_ndtr(-z)).ravel()
        chances = np.outer([p_up, 1 - p_up], np.exp(-z * z / 2)).ravel()
    if (sizes[chances > 0] > _LARGEST_JUMP).any():
        raise InputError("model.jumps has an upper tail that is too heavy for the bracket's simulation.")
    return np.exp(np.minimum(sizes, _LARGEST_JUMP)), chances / chances.sum()


@cached_njit(nogil=True, error_model="numpy")
def _diffusive_branches(
    coefficients: Array, dt: float, growth: float, chance: float, spot: Array, variance: Array, to: Branches
) -> None:
    """Fill the four diffusive branches of `to`, whose probabilities add up to `chance`.

    The two variances are the Gauss rule of the gamma law with the step's mean and variance, and so stay above
    0. The spot's mean over the branches is exactly `growth` times `spot`.
    """
    for i in range(len(spot)):
        mean, variance_of_y, variance_of_x, correlation = step_moments(coefficients, i, variance[i], dt)
        skew = np.sqrt(variance_of_y) / mean if variance_of_y > 0 else 0.0
        rise = skew + np.sqrt(1 + skew * skew)
        p_up = 1 / (1 + rise * rise)
        moved = correlation * np.sqrt(variance_of_x)
        apart = np.exp(min(max(moved * (rise + 1 / rise), -_LARGEST_MOVE), _LARGEST_MOVE))
        own = np.tanh(np.sqrt((1 - correlation * correlation) * variance_of_x))
        low = min(max(spot[i] * growth / (1 - p_up + p_up * apart), 1 / _LARGEST_SPOT), _LARGEST_SPOT)
        for k, centre, y, p in (
            (0, low, mean - np.sqrt(variance_of_y) / rise, 1 - p_up),
            (2, low * apart, mean + np.sqrt(variance_of_y) * rise, p_up),
        ):
            to.spots[k, i], to.spots[k + 1, i] = centre * (1 - own), centre * (1 + own)
            to.variances[k, i] = to.variances[k + 1, i] = y
            to.chances[k, i] = to.chances[k + 1, i] = chance * p / 2


def _absorb_at_barrier(barrier: Barrier, spot: Array, is_watched: Array, to: Branches) -> None:
    """Move probability from the diffusive branches to the next two, which lie on the nearer barrier.

    The move keeps the spot's mean, as stopping a diffusion there does. The error is then of first order in
    the step.
    """
    lower, upper = barrier.lower or -np.inf, barrier.upper or np.inf
    is_lower = spot - lower < upper - spot
    chances = to.chances[:DIFFUSIVE]
    level = np.where(is_lower, lower, upper)
    distances = np.where(is_lower, 1, -1) * (to.spots[:DIFFUSIVE] - level)
    inside = (chances * np.maximum(distances, 0)).sum(axis=0)
    survival = np.maximum((chances * distances).sum(axis=0), 0) / np.maximum(inside, 1e-300) * (distances > 0)
    stopped = chances * (1 - survival) * is_watched
    chances -= stopped
    on = slice(DIFFUSIVE, DIFFUSIVE + 2)
    to.spots[on] = level
    to.variances[on] = to.variances[:DIFFUSIVE:2]
    to.chances[on] = stopped[::2] + stopped[1::2]


def branches(
    problem: Problem, step: int, times: Array, spot: Array, variance: Array, is_waiting: Array
) -> Branches:
    """Return the branches from times[step] to the next time: the diffusion's, any barrier's, then the jumps'."""
    model = problem.model
    barrier = problem.option.barrier
    start, end = times[step : step + 2].tolist()
    jumps = model.active_jumps
    first_jump = DIFFUSIVE + 2 * bool(barrier)
    factors, chances = jump_nodes(jumps, step) if jumps else np.zeros((2, 0))
    chances = chances * (jumps.intensity * (end - start) if jumps else 0)
    to = Branches(*np.empty((3, first_jump + len(factors), len(spot))))
    no_jump = 1 - chances.sum()
    growth = (float(np.exp(model.carry(start, end))) - chances @ factors) / no_jump
    coefficients = coefficients_on_paths(model, (start + end) / 2, spot, variance)
    # A step with a jump has no diffusion, so the others have a little more.
    _diffusive_branches(coefficients, (end - start) / no_jump, growth, no_jump, spot, variance, to)
    if barrier:
        _absorb_at_barrier(barrier, spot, is_waiting | (barrier.knock == "out"), to)
    if jumps:
        np.multiply(factors[:, None], spot, out=to.spots[first_jump:])
        to.variances[first_jump:] = variance
        to.chances[first_jump:] = chances[:, None]
    return to


@cached_njit(nogil=True)
def choose(chances: Array, uniforms: Array) -> Array:
    """Return the flat index of the branch that each path takes, by inverting its distribution function."""
    count, size = chances.shape
    taken = np.empty(size, np.int64)
    for i in range(size):
        k = 0
        left = uniforms[i] - chances[0, i]
        while left >= 0 and k < count - 1:
            k += 1
            left -= chances[k, i]
        taken[i] = k * size + i
    return taken
