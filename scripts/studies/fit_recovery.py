"""Does `calibrate` recover the model that made a chain, and do its standard errors cover as they claim?

The tree engine makes the American chains. Run it under mpirun to share them among ranks.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import vi_heston
from vi_heston.parallel import alone, map_over_ranks, world

_MATURITIES, _DEVIATIONS = (0.1, 0.3, 0.7, 1.4), np.linspace(-1.6, 1.2, 7)
_NOISY_COPIES = 5


def random_market(seed: int) -> tuple[dict[str, Any], dict[str, float]]:
    """What a user gives, and what they fit. Odd seeds pay cash, and even ones a yield."""
    rng = np.random.default_rng(seed)
    cash = [[time, rng.uniform(0.3, 1.2)] for time in np.arange(rng.uniform(0.04, 0.25), 1.5, 0.25)]
    paid = {"cash_dividends": cash} if seed % 2 else {"dividend": rng.uniform(0, 0.05)}
    ranges = {
        "kappa": (0.8, 4),
        "theta": (0.03, 0.12),
        "sigma": (0.25, 0.9),
        "rho": (-0.85, -0.2),
        "variance": (0.02, 0.12),
    }
    return {"rate": rng.uniform(0.01, 0.07), **paid}, {
        name: rng.uniform(*ends) for name, ends in ranges.items()
    }


def tree_chain(given: dict[str, Any], truth: dict[str, float], tol: float = 1e-5) -> pd.DataFrame:
    """Puts and calls on a spot of 100, out of the money or a little in it."""
    model, rows = given | truth, []
    variance = model.pop("variance")
    for maturity in _MATURITIES:
        for deviation in _DEVIATIONS:
            strike = round(100 * np.exp(deviation * np.sqrt(variance * maturity)), 1)
            for kind in ["put"] * bool(deviation < 0.5) + ["call"] * bool(deviation > -0.5):
                option, at = (
                    {"type": kind, "strike": strike, "maturity": maturity},
                    {"spot": 100, "variance": variance},
                )
                problem = vi_heston.Problem(
                    model=model, option=option, at=at, engine={"name": "tree", "tol": tol}
                )
                rows.append(option | {"price": vi_heston.solve(problem, comm=alone()).points[0].price})
    return pd.DataFrame(rows)


def examine(seed: int) -> tuple[float, list[float]]:
    """The worst relative miss without noise, and the misses over the standard errors with it."""
    given, truth = random_market(seed)
    chain, rng, scores = tree_chain(given, truth, 1e-4), np.random.default_rng([seed, 1]), []

    def fit(quotes: pd.DataFrame) -> vi_heston.Calibration:
        return vi_heston.calibrate(quotes, spot=100, changes=given, comm=alone())

    worst = max(abs(value / truth[name] - 1) for name, value in fit(chain).parameters.items())
    for _ in range(_NOISY_COPIES):
        half = np.minimum(0.02 + 0.01 * chain.price, chain.price / 3)
        mid = chain.price + half * rng.normal(0, 0.5, len(chain))
        noisy = fit(chain.drop(columns="price").assign(bid=mid - half, ask=mid + half))
        scores += [
            (noisy.parameters[name] - truth[name]) / error
            for name, error in noisy.standard_errors.items()
            if error
        ]
    return worst, scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=300_000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.chains)
    worst, scores = zip(*map_over_ranks(world(), lambda own: map(examine, own), seeds), strict=True)
    scores = np.abs(np.concatenate(scores))
    if world().rank == 0:
        print(
            f"Without noise, the worst parameter of a chain is off by {np.median(worst):.2%} (median), "
            f"{max(worst):.2%} (worst)."
        )
        print(
            f"With noise, of {len(scores)} estimates {np.mean(scores < 1):.0%} lie within one standard "
            f"error, and {np.mean(scores < 2):.0%} within two."
        )


if __name__ == "__main__":
    main()
