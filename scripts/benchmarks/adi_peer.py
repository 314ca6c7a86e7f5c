"""A specialised finite-difference code for American calls and puts, and the search for its best grid.

Modified Craig-Sneyd steps, graded in time (in 't Hout and Welfert), with Ikonen and Toivanen's splitting, on sinh grids
in log spot and variance. Two grids are extrapolated. It gives no error bar: the search knows the true prices.
"""

import itertools
import time

import numpy as np
from numba import njit
from scipy.interpolate import RectBivariateSpline

from vi_heston import Problem

_THETA, _DAMPED_STEPS = 1 / 3, 2
_SIZES = (24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 640, 768, 1024)
# Cells in spot for each cell in variance and for each step, and the width of the grid's centre in standard deviations.
_SHAPES = tuple(itertools.product((2, 4), (2, 4), (0.15, 0.5)))
_FINER_THAT_MUST_PASS = 2
kernel = njit(cache=True, fastmath=True, error_model="numpy")


@kernel
def _explicit(u, in_x, in_y, slope_x, mixed_y, all_terms, along_x, along_y):
    """The operator's parts on u[x, y], which has a spare node at each end in y."""
    for i in range(1, len(u) - 1):
        left, here, right = u[i - 1], u[i], u[i + 1]
        a, b, c, low, middle, high = (
            in_x[0, i],
            in_x[1, i],
            in_x[2, i],
            slope_x[0, i],
            slope_x[1, i],
            slope_x[2, i],
        )
        out_x, out_y, out, slopes = along_x[i], along_y[i], all_terms[i], all_terms[0]
        for j in range(len(here)):
            out_x[j] = a[j] * left[j] + b[j] * here[j] + c[j] * right[j]
        for j in range(len(here)):
            slopes[j] = low * left[j] + middle * here[j] + high * right[j]
        for j in range(len(here) - 2):
            out_y[j + 1] = in_y[0, j] * here[j] + in_y[1, j] * here[j + 1] + in_y[2, j] * here[j + 2]
        out_y[1] += in_y[3, 0] * here[3]
        for j in range(len(here) - 2):
            out[j + 1] = (
                mixed_y[0, j] * slopes[j] + mixed_y[1, j] * slopes[j + 1] + mixed_y[2, j] * slopes[j + 2]
            )


@kernel
def _factor(in_x, in_y, step, of_x, of_y):
    for i in range(1, in_x.shape[1] - 1):
        lower, upper, inverse, before = of_x[0, i], of_x[1, i], of_x[2, i], of_x[1, i - 1]
        for j in range(len(lower)):
            inverse[j] = 1 / (1 - step * in_x[1, i, j] + step * in_x[0, i, j] * before[j])
        for j in range(len(lower)):
            lower[j], upper[j] = -step * in_x[0, i, j] * inverse[j], -step * in_x[2, i, j] * inverse[j]
    for j in range(in_y.shape[1]):
        low = -step * in_y[0, j]
        of_y[2, j] = 1 / (1 - step * in_y[1, j] - (low * of_y[1, j - 1] if j else 0))
        of_y[0, j] = low * of_y[2, j]
        of_y[1, j] = (-step * in_y[2, j] - (low * of_y[3, 0] if j == 1 else 0)) * of_y[2, j]
        of_y[3, j] = -step * in_y[3, j] * of_y[2, j]


@kernel
def _implicit(start, along_x, along_y, step, of_x, of_y, u):
    """The two corrections along the axes. The edges of u hold their values."""
    nx, ny = u.shape
    for i in range(1, nx - 1):
        row, before = u[i], u[i - 1]
        for j in range(ny):
            row[j] = (start[i, j] - step * along_x[i, j]) * of_x[2, i, j] - of_x[0, i, j] * before[j]
    for i in range(nx - 2, 0, -1):
        row, after = u[i], u[i + 1]
        for j in range(ny):
            row[j] -= of_x[1, i, j] * after[j]
    for j in range(1, ny - 1):
        low, inverse = of_y[0, j - 1], of_y[2, j - 1]
        for i in range(1, nx - 1):
            u[i, j] = (u[i, j] - step * along_y[i, j]) * inverse - low * u[i, j - 1]
    for j in range(ny - 3, 0, -1):
        high = of_y[1, j - 1]
        for i in range(1, nx - 1):
            u[i, j] -= high * u[i, j + 1]
    for i in range(1, nx - 1):
        u[i, 1] -= of_y[3, 0] * u[i, 3]


@kernel
def _march(u, payoff, edges, steps, in_x, in_y, slope_x, mixed_y):
    parts, of_x, of_y = np.zeros((6, *u.shape)), np.zeros(in_x.shape), np.zeros(in_y.shape)
    multiplier, start, trial = np.zeros(u.shape), np.zeros(u.shape), np.zeros(u.shape)
    flat, flat_parts, flat_start, flat_trial = u.ravel(), parts.reshape(6, -1), start.ravel(), trial.ravel()
    force, floor = multiplier.ravel(), payoff.ravel()
    for n, dt in enumerate(steps):
        theta = 1.0 if n < _DAMPED_STEPS else _THETA
        _factor(in_x, in_y, theta * dt, of_x, of_y)
        _explicit(u, in_x, in_y, slope_x, mixed_y, parts[0], parts[1], parts[2])
        for k in range(len(flat)):
            flat_start[k] = flat[k] + dt * (flat_parts[0, k] + flat_parts[1, k] + flat_parts[2, k] + force[k])
        trial[0], trial[-1] = edges[n, 0], edges[n, 1]
        _implicit(start, parts[1], parts[2], theta * dt, of_x, of_y, trial)
        if n >= _DAMPED_STEPS:
            _explicit(trial, in_x, in_y, slope_x, mixed_y, parts[3], parts[4], parts[5])
            for k in range(len(flat)):
                along = flat_parts[4, k] + flat_parts[5, k] - flat_parts[1, k] - flat_parts[2, k]
                flat_start[k] += dt * ((flat_parts[3, k] - flat_parts[0, k]) / 2 + (0.5 - theta) * along)
            _implicit(start, parts[1], parts[2], theta * dt, of_x, of_y, trial)
        for k in range(len(flat)):
            flat[k] = max(flat_trial[k] - dt * force[k], floor[k])
            force[k] = max(0.0, force[k] + (floor[k] - flat_trial[k]) / dt)
        u[0], u[-1] = edges[n, 0], edges[n, 1]


def _differences(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Central weights for the first and second derivative, and zero at the ends: [neighbour, node]."""
    low, high = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    first, second = np.zeros((2, 3, len(nodes)))
    first[:, 1:-1] = -high / (low * (low + high)), (high - low) / (low * high), low / (high * (low + high))
    second[:, 1:-1] = 2 / (low * (low + high)), -2 / (low * high), 2 / (high * (low + high))
    return first, second


def _solve(problem: Problem, base: tuple[int, int, int], refinement: int, centre: float) -> np.ndarray:
    model, option, at = problem.model, problem.option, problem.at
    (nx, ny, steps), maturity, level = (
        (refinement * n for n in base),
        option.maturity,
        max(*at.variance, model.theta),
    )
    memory = -np.expm1(-model.kappa * maturity) / model.kappa
    top = (np.sqrt(level) + 2.2 * model.sigma * np.sqrt(memory)) ** 2 + level
    spread, asked = np.sqrt(level * maturity), np.log(np.array(at.spot) / option.strike)
    reach = np.abs(asked).max() + 3 * np.sqrt(np.sqrt(level * top) * maturity)
    x = centre * spread * np.sinh(np.linspace(-1, 1, nx + 1) * np.arcsinh(reach / (centre * spread)))
    width = level * min(max(model.beta, 0.05), 1) * centre * 2
    y = width * np.sinh(np.linspace(0, 1, ny + 1) * np.arcsinh(top / width))
    (slope_x, bend_x), (slope_y, bend_y), variance = _differences(x), _differences(y), np.pad(y, 1)
    in_x = (
        variance / 2 * bend_x[..., None] + (model.rate - model.dividend - variance / 2) * slope_x[..., None]
    )
    in_x[1] -= model.rate
    in_y = np.zeros((4, ny + 1))
    in_y[:3] = model.sigma**2 * y / 2 * bend_y + model.kappa * (model.theta - y) * slope_y
    one, two = y[1], y[2]
    in_y[1:, 0] = (
        model.kappa
        * model.theta
        * np.array([-1 / one - 1 / two, two / one / (two - one), -one / two / (two - one)])
    )
    in_y[:2, -1] = (
        (model.sigma**2 * top / (top - y[-2]) - model.kappa * (model.theta - top))
        / (top - y[-2])
        * np.array([1, -1])
    )
    side, times = 1 if option.type == "call" else -1, maturity * np.linspace(0, 1, steps + 1) ** 2
    payoff = np.repeat(np.maximum(side * np.expm1(x), 0)[:, None], ny + 3, axis=1)
    forwards = np.exp(x[[0, -1]] - model.dividend * times[1:, None]) - np.exp(-model.rate * times[1:, None])
    u, edges = payoff.copy(), np.maximum(side * forwards, payoff[[0, -1], 0])
    # The kink is averaged over its cell.
    u[nx // 2] = x[nx // 2 + 1] / 8
    _march(u, payoff, edges, np.diff(times), in_x, in_y, slope_x, model.rho * model.sigma * y * slope_y)
    spline = RectBivariateSpline(x, y, u[:, 1:-1])
    return option.strike * spline.ev(asked, np.array(at.variance)[:, None]).ravel()


def prices(problem: Problem, base: tuple[int, int, int], centre: float) -> np.ndarray:
    """On twice `base` = (cells in spot, cells in variance, steps), in the order of the problem's points."""
    extrapolated = (4 * _solve(problem, base, 2, centre) - _solve(problem, base, 1, centre)) / 3
    return np.maximum(
        extrapolated, np.tile(problem.option.payoff_at(0, problem.at.spot, 0), len(problem.at.variance))
    )


def best(problem: Problem, true: np.ndarray, target: float, limit: float = 1.0) -> tuple[tuple, float] | None:
    """The arguments and seconds of the quickest grid whose next finer ones pass too, if one takes under `limit`."""
    passes, found = dict.fromkeys(_SHAPES, 0), []
    for index in range(len(_SIZES)):
        for shape in list(passes):
            grids = [
                ((n // 4 * 2, max(n // shape[0] // 2, 4), max(n // shape[1] // 2, 3)), shape[2])
                for n in _SIZES
            ]
            start = time.process_time()
            error = np.abs(prices(problem, *grids[index]) - true).max() / problem.option.strike
            seconds = time.process_time() - start
            passes[shape] = passes[shape] + 1 if error <= target else 0
            if passes[shape] > _FINER_THAT_MUST_PASS:
                chosen = grids[index - _FINER_THAT_MUST_PASS]
                found.append((chosen, least_seconds(problem, chosen)))
                del passes[shape]
            elif not passes[shape] and seconds > min([limit, *(taken for _, taken in found)]):
                del passes[shape]
    return min(found, key=lambda candidate: candidate[1], default=None)


def least_seconds(problem: Problem, arguments: tuple) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        prices(problem, *arguments)
        times.append(time.process_time() - start)
    return min(times)
