"""The variance and rate trees: their nodes, local moments and weak order."""

import numpy as np
import pytest

from vi_heston import Model
from vi_heston.engines.hybrid.lattice import rate_lattice, variance_lattice

UNEVEN = np.concatenate([np.linspace(0, 0.3, 31), [0.300001], np.linspace(0.32, 1, 50)])


def heston(**changes):
    return Model(**{"rate": 0.03, "kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.5, **changes})


def last_law(lattice):
    mass, steps = np.ones(1), len(lattice.first) - 2
    for n in range(steps):
        mass = lattice.carry_forward(n, mass)
    return lattice.value[lattice.nodes(steps)], mass


def laplace_transform(model, variance, horizon, u):
    """E[exp(-u Y)] of the square-root process."""
    decay = np.exp(-model.kappa * horizon)
    spread = 1 + u * model.sigma**2 * (1 - decay) / (2 * model.kappa)
    return spread**-model.beta * np.exp(-u * variance * decay / spread)


def test_nodes_and_jumps_are_those_of_the_thesis():
    model, steps, h = heston(sigma=0.7), 12, 0.05
    lattice = variance_lattice(model, model.theta, h * np.arange(steps + 1), tail=1e-30)

    def nodes(n):
        return np.maximum(0.2 + 0.35 * (2 * np.arange(n + 1) - n) * np.sqrt(h), 0) ** 2

    for n in range(steps):
        for node in range(lattice.first[n], lattice.first[n + 1]):
            k = np.abs(nodes(n) - lattice.value[node]).argmin()
            y, later = nodes(n)[k], nodes(n + 1)
            mean = y + model.kappa * (model.theta - y) * h
            up = min(i for i in range(k + 1, n + 2) if later[i] >= mean)
            down = max(i for i in range(k + 1) if later[i] <= mean)
            p_up = (mean - later[down]) / (later[up] - later[down])
            assert lattice.value[node] == pytest.approx(y, abs=1e-14)
            assert lattice.value[lattice.successor[node, :2]] == pytest.approx(later[[down, up]], abs=1e-14)
            assert lattice.probability[node] == pytest.approx([1 - p_up, p_up, 0])


@pytest.mark.parametrize("times", [np.linspace(0, 1, 101), UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize(
    ("sigma", "variance", "from_zero"),
    [(0.4, 0.04, False), (1.0, 0.0, False), (1.0, 0.09, True), (0.01, 0.09, False), (1e-7, 0.01, False)],
)
def test_local_moments(times, sigma, variance, from_zero):
    """The mean is Euler's exactly, and the variance is sigma^2 y h + O(h^2)."""
    model = heston(sigma=sigma)
    lattice = variance_lattice(model, variance, times, tail=1e-200, from_zero=from_zero)
    mass = np.ones(1)
    for n, h in enumerate(np.diff(times)):
        now = lattice.nodes(n)
        y, p, noise = lattice.value[now], lattice.probability[now], lattice.noise[now]
        later = lattice.value[lattice.successor[now]]
        mean = y + model.kappa * (model.theta - y) * h
        likely = mass > 1e-100
        assert p.min() >= 0 and p.sum(axis=1) == pytest.approx(1)
        assert (p * later).sum(axis=1)[likely] == pytest.approx(mean[likely], abs=1e-13)
        assert (p * (sigma * noise + mean[:, None] - later))[likely] == pytest.approx(0, abs=1e-13)
        assert mass @ np.abs((p * noise**2).sum(axis=1) - y * h) < 0.5 * h**2
        mass = lattice.carry_forward(n, mass)


@pytest.mark.parametrize(
    ("sigma", "variance", "from_zero"), [(0.2, 0.04, False), (0.2, 0.09, False), (0.6, 0.04, True)]
)
def test_weak_error_is_of_order_one(sigma, variance, from_zero):
    model, counts = heston(sigma=sigma), np.array([100, 200, 400, 800])
    errors = []
    for steps in counts:
        y, mass = last_law(
            variance_lattice(model, variance, np.linspace(0, 1, steps + 1), from_zero=from_zero)
        )
        errors.append(abs(mass @ np.exp(-10 * y) - laplace_transform(model, variance, 1, 10)))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(1, abs=0.1)
    assert errors[-1] < 5e-4


def test_without_vol_of_vol_the_variance_follows_its_mean():
    y, mass = last_law(variance_lattice(heston(sigma=0), 0.09, np.linspace(0, 1, 1001)))
    assert mass == [1] and y == pytest.approx(0.04 + 0.05 * np.exp(-2), abs=2e-5)


@pytest.mark.parametrize("times", [np.linspace(0, 5, 101), 5 * UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("short_rate", [None, {"kappa": 1, "sigma": 0.2}, {"kappa": 0, "sigma": 0.02}])
def test_rate_tree_reprices_the_curve(times, short_rate):
    model = heston(rate=[[0.5, -0.01], [2, 0.03], [4, 0.02]], short_rate=short_rate)
    lattice = rate_lattice(model, times)
    for maturity in (1, 17, len(times) - 1):
        bond = np.ones(len(lattice.value))
        for n in reversed(range(maturity)):
            now = lattice.nodes(n)
            expected = (lattice.probability[now] * bond[lattice.successor[now]]).sum(axis=1)
            bond[now] = np.exp(-lattice.value[now] * (times[n + 1] - times[n])) * expected
        assert bond[0] == pytest.approx(np.exp(-model.rate_curve.integral(times[maturity])), rel=1e-12)


def test_rate_has_the_variance_of_hull_white():
    r, mass = last_law(rate_lattice(heston(short_rate={"kappa": 1, "sigma": 0.2}), np.linspace(0, 2, 401)))
    assert mass @ (r - mass @ r) ** 2 == pytest.approx(0.02 * (1 - np.exp(-4)), rel=5e-3)
