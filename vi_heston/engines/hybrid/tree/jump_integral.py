"""Apply the explicit jump step, B u = u + intensity h (E[u(x + Z)] - u), by FFT. Z is a jump of the log spot."""

import numpy as np
from scipy import fft

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.tree.grid import Grid
from vi_heston.engines.hybrid.tree.kernels import cubic_weights, extend
from vi_heston.problem import Jumps

_BLOCK = 2**15
"""About this many values are transformed at once, which is few enough to stay in the cache."""


def _merton_atoms(mean: float, std: float, dx: float) -> tuple[Array, Array]:
    """Return the sizes and probabilities of a trapezoidal rule for a normal jump."""
    # Weighting by e^Z moves the mass up by `std` standard deviations.
    normal = np.arange(-6.5, 6.5 + std, min(dx / max(std, 1e-300), 1) / 4)
    weights = np.exp(-(normal**2) / 2)
    return mean + std * normal, weights / weights.sum()


def _exponential_atoms(decay: float, sign: int, dx: float, width: float) -> tuple[Array, Array]:
    """Return the sizes and probabilities of an exponential jump, by Gauss's rule on pieces of at most a cell.

    One last atom holds the tail's probability and its mean of e^Z.
    """
    piece = min(dx, 0.5 / decay)
    ends = piece * np.arange(np.ceil(min(16 / decay, width) / piece) + 1)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    sizes = ends[:-1, None] + piece * (nodes + 1) / 2
    masses = piece / 2 * weights * decay * np.exp(-decay * sizes)
    tail = sign * ends[-1] + np.log(decay / (decay - sign))
    return np.append(sign * sizes, tail), np.append(masses, np.exp(-decay * ends[-1]))


def _atoms(jumps: Jumps, dx: float, width: float) -> tuple[Array, Array]:
    """Return the sizes and probabilities of a discrete law for the jump Z.

    Jumps longer than `width` land where values are linear in S, so they are merged.
    """
    if jumps.law == "kou":
        p_up, decay_up, decay_down = jumps.parameters
        up, down = _exponential_atoms(decay_up, 1, dx, width), _exponential_atoms(decay_down, -1, dx, width)
        return np.append(up[0], down[0]), np.append(p_up * up[1], (1 - p_up) * down[1])
    mean, std = jumps.parameters
    sizes, masses = _merton_atoms(mean, std, dx)
    for far in (sizes < -width, sizes > width):
        if far.any():
            sizes[far] = np.log(np.average(np.exp(sizes[far]), weights=masses[far]))
    return sizes, masses


class JumpIntegral:
    """This applies the jump operator B as a convolution.

    Where intensity h > 1 would make B unstable, it is applied `repeats` times with a shorter step.
    """

    def __init__(self, jumps: Jumps, grid: Grid, rebate: float, repeats: int, longest_step: float) -> None:
        self.grid = grid
        self.rebate = rebate
        self.repeats = repeats
        self.intensity = jumps.intensity
        sizes, masses = _atoms(jumps, grid.dx, grid.size * grid.dx)
        sizes, masses = sizes[masses > 0] / grid.dx, masses[masses > 0] / masses.sum()
        whole = np.floor(sizes).astype(int)
        # Cubic weights keep the law's first three moments, even when it is narrower than a cell.
        offsets = (whole + np.arange(-1, 3)[:, None]).ravel()
        weights = (masses * np.array(cubic_weights.py_func(sizes - whole))).ravel()
        self._mean_factor = float(weights @ np.exp(offsets * grid.dx))

        count = jumps.intensity * longest_step
        many = count * abs(masses @ sizes) + 8 * np.sqrt(count * masses @ sizes**2)
        longest = np.maximum([-offsets.min(), offsets.max()], 0)
        self._below, above = np.minimum(repeats * longest, 2 * longest + many).astype(int).tolist()
        self._width = fft.next_fast_len(self._below + grid.size + above, real=True)
        # Transforming u e^(-x/2) keeps the rounding of huge values at one end out of the other.
        self._tilt = np.exp(-grid.dx / 2 * (np.arange(self._width) - self._below - grid.size // 2))
        self._untilt = 1 / self._tilt[self._below : self._below + grid.size]
        kernel = np.bincount(-offsets % self._width, weights * np.exp(offsets * grid.dx / 2), self._width)
        self._symbol = fft.rfft(kernel)
        self._step = 0.0
        self._multiplier = np.ones(1)

    def _over_step[T: (float, Array)](self, one_jump: T, step: float) -> T:
        """Return B's eigenvalue over a whole step, given the eigenvalue of u -> E[u(x + Z)]."""
        return (1 + self.intensity * step / self.repeats * (one_jump - 1)) ** self.repeats

    def growth(self, step: float) -> float:
        """Return the factor by which a step multiplies e^x."""
        return self._over_step(self._mean_factor, step)

    def apply(self, values: Array, step: float) -> None:
        """Apply B to each row of the values, in place."""
        grid = self.grid
        inside = slice(self._below, self._below + self.grid.size)
        if abs(step - self._step) > 1e-11 * step:
            self._step = step
            self._multiplier = self._over_step(self._symbol, step)
        rows = max(_BLOCK // self._width, 8)
        for first in range(0, len(values), rows):
            block = values[first : first + rows]
            wide = extend(block, self._below, self._width, grid.dx, grid.baseline, (False, False))
            self._knock_out(wide, inside)
            wide *= self._tilt
            spectrum = fft.rfft(wide)
            spectrum *= self._multiplier
            np.multiply(fft.irfft(spectrum, self._width)[:, inside], self._untilt, out=block)

    def _knock_out(self, wide: Array, inside: slice) -> None:
        """Set the values past a barrier to the rebate that a jump there pays.

        The barrier's own cell lies half on each side.
        """
        sides = ((inside.start, slice(inside.start)), (inside.stop - 1, slice(inside.stop, None)))
        for is_wall, (edge, beyond) in zip(self.grid.walls, sides, strict=True):
            if is_wall:
                wide[:, edge] = (wide[:, edge] + self.rebate) / 2
                wide[:, beyond] = self.rebate
