"""The put's boundary from an unrelated solver, beside ours and the tabulated one.

The solver is modified Craig-Sneyd ADI with Ikonen-Toivanen splitting, on a mesh gathered at one boundary point.
The point is located twice: as the vertex of price less payoff, and as the root of its square root.
"""

import json
from pathlib import Path

import numba
import numpy as np

import vi_heston

REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "heston_american.json"


def gathered(high: float, peaks: list[tuple[float, float]], cells: int) -> np.ndarray:
    """Nodes from 0 to about `high`, with one at the first peak."""
    x = np.linspace(0, high, 400_001)
    stretch = sum(np.arcsinh((x - centre) / width) for centre, width in peaks)
    pin = np.interp(peaks[0][0], x, stretch) - stretch[0]
    step = pin / np.ceil(cells * pin / np.ptp(stretch))
    return np.interp(stretch[0] + step * np.arange(cells + 1), stretch, x)


def stencils(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Central first and second differences, zero at the ends."""
    a, b = np.diff(x)[:-1], np.diff(x)[1:]
    first = np.array([-b / (a * (a + b)), (b - a) / (a * b), a / (b * (a + b))])
    second = np.array([2 / (a * (a + b)), -2 / (a * b), 2 / (b * (a + b))])
    return np.pad(first, ((0, 0), (1, 1))), np.pad(second, ((0, 0), (1, 1)))


@numba.njit(fastmath=True)
def apply(bands: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A tridiagonal operator along the first axis."""
    out = bands[1] * u
    out[1:] += bands[0, 1:] * u[:-1]
    out[:-1] += bands[2, :-1] * u[1:]
    return out


@numba.njit(fastmath=True)
def invert(bands: np.ndarray, factor: float, right: np.ndarray) -> np.ndarray:
    """(1 - factor x operator)^-1 along the first axis."""
    upper, u = np.zeros(right.shape), right.copy()
    for i in range(len(u)):
        for j in range(u.shape[1]):
            lower = -factor * bands[0, i, j]
            pivot = 1 / (1 - factor * bands[1, i, j] - lower * upper[i - 1, j])
            upper[i, j], u[i, j] = -factor * bands[2, i, j] * pivot, (u[i, j] - lower * u[i - 1, j]) * pivot
    for i in range(len(u) - 2, -1, -1):
        for j in range(u.shape[1]):
            u[i, j] -= upper[i, j] * u[i + 1, j]
    return u


def by_adi(problem: vi_heston.Problem, variance: float, guess: float, size: int) -> tuple[float, float]:
    model, strike = problem.model, problem.option.strike
    s = gathered(4.0, [(1.0, 0.05), (guess / strike, 0.003)], 2 * size)
    y = gathered(
        8 * max(variance, model.theta) + model.sigma**2 / 2, [(variance, variance / 300), (0, variance)], size
    )
    (s1, s2), (y1, y2) = stencils(s), stencils(y)
    in_s = np.einsum("ki,j->kij", s2 * s**2 / 2, y) + ((model.rate - model.dividend) * s * s1)[..., None]
    in_s[1] -= model.rate
    in_y = model.sigma**2 / 2 * y * y2 + model.kappa * (model.theta - y) * y1
    in_y[1:, 0] = np.array([-1, 1]) * model.kappa * model.theta / y[1]
    in_y[:2, -1] = np.array([-1, 1]) * model.kappa * (model.theta - y[-1]) / (y[-1] - y[-2])
    payoff = np.maximum(1 - s, 0)[:, None] + 0 * y
    in_y, d_y = (np.repeat(bands[..., None], len(s), axis=2) for bands in (in_y, y * y1))
    d_s = np.repeat((model.rho * model.sigma * s * s1)[..., None], len(y), axis=2)

    def parts(u: np.ndarray) -> tuple[np.ndarray, ...]:
        flipped = u.T.copy()
        return apply(d_s, apply(d_y, flipped).T.copy()), apply(in_s, u), apply(in_y, flipped).T.copy()

    def implicit(start: np.ndarray, old: tuple[np.ndarray, ...], factor: float) -> np.ndarray:
        half = invert(in_s, factor, start - factor * old[1])
        return invert(in_y, factor, (half - factor * old[2]).T.copy()).T.copy()

    u, push = payoff.copy(), np.zeros(payoff.shape)
    for dt in np.diff(problem.option.maturity * np.linspace(0, 1, 25 * size) ** 1.2):
        old = parts(u)
        euler = u + dt * (sum(old) + push)
        new = parts(implicit(euler, old, dt / 3))
        free = implicit(euler + dt / 3 * (new[0] - old[0]) + dt / 6 * (sum(new) - sum(old)), old, dt / 3)
        u, push = np.maximum(free - dt * push, payoff), np.maximum(push + (payoff - free) / dt, 0)
    distance = (s * strike / guess - 1) / np.sqrt(variance * problem.option.maturity)
    near = (distance > 0.04) & (distance < 0.25)
    excess = (u - 1 + s[:, None])[near, np.argmin(np.abs(y - variance))]
    fits = (
        np.polynomial.Polynomial.fit(s[near], excess, 4).deriv(),
        np.polynomial.Polynomial.fit(s[near], np.sqrt(excess), 3),
    )
    vertex, root = (strike * min(fit.roots(), key=lambda r: abs(r - guess / strike)).real for fit in fits)
    return vertex, root


def main() -> None:
    print("| case | variance | ADI: vertex and root | ours | tabulated |\n" + "| --- " * 5 + "|")
    for case in json.loads(REFERENCE.read_text()):
        problem = vi_heston.Problem(model=case["model"], option=case["option"], at=case["at"])
        ours = vi_heston.boundary(problem).intervals if "boundary" in case else ()
        for point in case.get("boundary", ()):
            found = next(i for i in ours if i.time == 0 and i.variance == point["variance"])
            vertex, root = by_adi(problem, point["variance"], point["spot"], 160)
            cells = (
                case["name"],
                point["variance"],
                f"{vertex:.6g} and {root:.6g}",
                f"{found.upper:.6g} ± {found.error:.2g}",
                f"{point['spot']} ± {point['uncertainty']}",
            )
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
