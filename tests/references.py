"""Reference prices. Their sources are in reference/README.md."""

import json
from pathlib import Path

import numpy as np

import vi_heston
from vi_heston import Problem


def entries(name):
    """The entries of reference/NAME.json, by their names."""
    text = (Path(__file__).parent / "reference" / f"{name}.json").read_text()
    return {entry["name"]: entry for entry in json.loads(text)}


def problem_of(entry, **engine):
    return Problem(model=entry["model"], option=entry["option"], at=entry["at"], engine=engine)


def benchop_call(rho, rho_variance):
    """BENCHOP-SLV's ten-year call. Its rate is Vasicek's, from its own mean of 0.1."""
    rate = vi_heston.ShortRate(kappa=0.08, sigma=0.09, rho=rho, rho_variance=rho_variance)
    curve = [[t, 0.1 - rate.integrated_variance(t) / 2 / t] for t in np.linspace(0.05, 10, 200)]
    return vi_heston.Problem(
        model={"rate": curve, "kappa": 0.5, "theta": 0.04, "sigma": 1, "rho": -0.9, "short_rate": rate},
        option={"type": "call", "exercise": "european", "strike": 100, "maturity": 10},
        at={"spot": [75, 100, 125], "variance": 0.04},
        engine={"tol": 1e-4},
    )
