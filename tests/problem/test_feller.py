"""Feller's test, on processes whose behaviour is known in closed form."""

import pytest

import vi_heston
from vi_heston import InputError
from vi_heston.problem.soundness import check_model


def checked(drift, diffusion, **more):
    model = {"rate": 0, "rho": -0.5, "variance_process": {"drift": drift, "diffusion": diffusion}} | more
    return check_model(vi_heston.load("feller-violated").replace({"model": model}))


@pytest.mark.parametrize(
    ("drift", "diffusion", "kinds"),
    [
        ("0.499 - variance", "sqrt(variance)", ["reflecting"]),
        ("0.5 - variance", "sqrt(variance)", ["entrance"]),
        ("-variance", "sqrt(variance)", ["absorbing"]),
        ("-variance", "variance**0.8", ["absorbing"]),
        ("0.01 - variance", "variance**0.6", ["entrance"]),
        ("0.04 - variance", "2 * variance", ["entrance"]),
        ("variance", "2 * variance", ["natural"]),
        ("20 * variance * (0.2 - variance)", "6 * variance**1.5", ["natural"]),
        ("-variance * log(variance / 0.04)", "variance", ["natural"]),
        ("0.04 - variance", "0", ["entrance"]),
        ("0", "0", ["natural"]),
        ("1 - 3 * time - variance", "sqrt(variance)", ["entrance", "reflecting"]),
    ],
)
def test_what_happens_at_zero(drift, diffusion, kinds):
    assert checked(drift, diffusion) == ([], {"variance_at_zero": kinds})


@pytest.mark.parametrize(
    ("drift", "diffusion", "cause"),
    [
        ("variance**2", "variance", "explodes"),
        ("variance**1.2", "0", "explodes"),
        ("exp(variance)", "variance", "explodes"),
        # The 3/2 model explodes from kappa < -sigma^2 / 2 on.
        ("0.51 * variance**2", "variance**1.5", "explodes"),
        ("variance**2 * (time > 0.2)", "variance", "explodes"),
        ("0.04 - variance", "0.3", "can go below 0.*its diffusion is 0.3"),
        ("-0.01 - variance", "sqrt(variance)", "can go below 0.*its drift is -0.01"),
        ("0.2 - time", "sqrt(variance)", "can go below 0"),
        ("0.04 - variance", "variance**0.3", "more slowly"),
    ],
)
def test_a_process_that_is_refused(drift, diffusion, cause):
    with pytest.raises(InputError, match=f"model.variance_process .*{cause}"):
        checked(drift, diffusion)


@pytest.mark.parametrize(
    ("drift", "diffusion", "more", "is_warned"),
    [
        ("0.49 * variance**2", "variance**1.5", {"rho": 0}, False),
        # Under the 3/2 model the spot is a martingale while kappa - rho sigma >= -sigma^2 / 2.
        ("0.3 * variance**2", "variance**1.5", {"rho": 0.19}, False),
        ("0.3 * variance**2", "variance**1.5", {"rho": 0.21}, True),
        ("0.04 - variance", "sqrt(variance)", {"rho": 0.9}, False),
        ("variance", "2 * variance", {"rho": 0.1}, True),
        ("variance", "2 * variance", {"rho": 0}, False),
        ("variance", "2 * variance", {"rho": 0.5, "leverage": "spot**-0.5"}, False),
        ("0.04 - variance", "sqrt(variance)", {"leverage": "spot**0.1"}, True),
        ("0.04 - variance", "sqrt(variance)", {"leverage": "min(spot, 300)"}, False),
    ],
)
def test_a_spot_that_may_be_a_strict_local_martingale(drift, diffusion, more, is_warned):
    assert ["local martingale" in warning for warning in checked(drift, diffusion, **more)[0]] == [
        True
    ] * is_warned


def test_a_number_that_no_formula_uses_gets_a_warning():
    warnings, _ = checked("kappa * (0.04 - variance)", "variance", kappa=1, sigma=2, parameters={"nu": 1})
    assert [warning.split()[0] for warning in warnings] == ["model.sigma", "model.parameters.nu"]
