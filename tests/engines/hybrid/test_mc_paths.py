"""The pieces of the simulation: Alfonsi's step, the exact rate step, jumps and the Brownian bridge."""

import numpy as np
import pytest
from scipy.linalg import expm

from vi_heston import Model
from vi_heston.engines.fourier.characteristic import exponent
from vi_heston.engines.hybrid.mc.alfonsi import Alfonsi, _advance
from vi_heston.engines.hybrid.mc.barrier import hit_first
from vi_heston.engines.hybrid.mc.paths import Market, simulate, stream

HESTON = {
    "rate": [[0, 0.01], [2, 0.07]],
    "dividend": 0.02,
    "kappa": 1.5,
    "theta": 0.04,
    "sigma": 0.7,
    "rho": -0.7,
}
KOU = {"law": "kou", "intensity": 3, "p_up": 0.2, "decay_up": 15, "decay_down": 7}


def exact_moments(kappa, theta, sigma, start, time, count):
    """E[Y^n] for n below `count`: the generator maps polynomials to polynomials."""
    n = np.arange(count)
    generator = np.diag(-kappa * n) + np.diag((n * kappa * theta + n * (n - 1) * sigma**2 / 2)[1:], -1)
    return expm(generator * time) @ start**n


def one_step(kappa, theta, sigma, start, time, words):
    y = np.full(len(words), float(start))
    _advance(kappa, theta, sigma, np.array([time]), words[None], None, y, 0.0, np.zeros((3, len(y))), None)
    return y


def assert_mean(sample, expected):
    assert abs(sample.mean() - expected) < 4 * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize("sigma", [0.3, 0.9, 1.6], ids=["feller", "between", "far-from-feller"])
def test_a_step_of_the_variance_has_local_error_of_order_four(sigma):
    # One word for each value of the noise, sign of the kick and order of composition, with its probability.
    far = (np.sqrt(6) - 2) / (4 * np.sqrt(6))
    words = np.add.outer(np.array([100, 20000, 45000, 65400]) << 16, [100, 30000, 35000, 65000])
    chances = np.outer([far, 0.5 - far, 0.5 - far, far], [1 / 3, 1 / 6, 1 / 6, 1 / 3]).ravel()
    errors = []
    for time in (0.04, 0.02):
        y = one_step(2.0, 0.2, sigma, 0.6, time, words.ravel().astype(np.uint32))
        errors.append(chances @ y[:, None] ** np.arange(7) - exact_moments(2.0, 0.2, sigma, 0.6, time, 7))
    assert np.abs(errors)[:, :4].max() < 1e-14
    assert np.log2(errors[0][4:] / errors[1][4:]) == pytest.approx(4, abs=0.35)


@pytest.mark.parametrize("start", [0.0, 0.003])
def test_near_zero_a_step_matches_three_moments(start):
    y = one_step(1.0, 0.04, 1.0, start, 0.02, np.arange(2**11, 2**32, 2**12, dtype=np.uint32))
    assert y.min() > 0
    found = [np.mean(y**n) for n in range(4)]
    assert found == pytest.approx(exact_moments(1.0, 0.04, 1.0, start, 0.02, 4), rel=1e-4)


@pytest.mark.parametrize("jumps", [None, KOU, {"law": "merton", "intensity": 60, "mean": -0.02, "std": 0.03}])
def test_simulate_has_the_model_s_forward_and_characteristic_function(jumps):
    model, times = Model(**HESTON, jumps=jumps), np.array([0.5, 0.6, 1.5])
    states = list(simulate(model, 0.09, times, 100_000, seed=1))
    assert len(states) == 3 and (states[0][0] == 1).all() and (states[0][1] == 0.09).all()
    for time, (growth, variance) in zip(times[1:], states[1:], strict=True):
        relative = growth / np.exp(model.carry(0.5, time))
        assert_mean(relative, 1)
        assert_mean(variance, model.scales.mean_variance(0.09, time - 0.5))
        expected = np.exp(exponent(model, np.array(0.5 + 3j), 0.09, time - 0.5).value)
        assert_mean((relative ** (0.5 + 3j)).real, expected.real)
        assert_mean((relative ** (0.5 + 3j)).imag, expected.imag)


@pytest.mark.parametrize("kappa", [0, 0.8])
def test_the_rate_is_exact_in_two_long_steps(kappa):
    model = Model(**HESTON, short_rate={"kappa": kappa, "sigma": 0.1, "rho": 0.4})
    times = np.array([0.0, 2.0, 4.0])
    market = Market(model, 0.04, Alfonsi(model, 0.04, times), times, np.arange(3))
    for leg in market.legs(stream(0, 0, 0), 200_000):
        time, discount = leg.end.time, leg.end.discount
        assert_mean(discount, np.exp(-model.rate_curve.integral(time)))
        assert_mean(discount * leg.end.bond, np.exp(-0.07 * 4))
        assert np.log(discount).var() == pytest.approx(model.short_rate.integrated_variance(time), rel=0.015)


def test_the_bridge_between_two_barriers_against_its_eigenfunctions():
    start, end, variance, n = 0.3, 0.8, 0.4, np.arange(1, 50) * np.pi
    killed = 2 * np.sum(np.sin(n * start) * np.sin(n * end) * np.exp(-(n**2) * variance / 2))
    free = np.exp(-((end - start) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    hit = hit_first(start, end, 1.0, variance) + hit_first(1 - start, 1 - end, 1.0, variance)
    assert 1 - hit == pytest.approx(killed / free, abs=1e-7)
    assert hit_first(start, -0.2, 1.0, variance) + hit_first(1 - start, 1.2, 1.0, variance) == pytest.approx(
        1
    )
