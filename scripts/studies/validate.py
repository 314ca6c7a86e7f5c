"""Finite elements at default settings against the reference prices, and the study of one that disagrees."""

import json
import sys
from pathlib import Path

import numpy as np

import vi_heston

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from references import benchop_call

REFERENCES = Path(__file__).parents[2] / "tests" / "reference"


def read(name: str) -> list[dict]:
    return json.loads((REFERENCES / f"{name}.json").read_text())


def solve(case: dict, **engine: object) -> np.ndarray:
    at = case.get("at") or {
        "spot": [p["spot"] for p in case["points"]],
        "variance": case["points"][0]["variance"],
    }
    result = vi_heston.solve(
        vi_heston.Problem(model=case["model"], option=case["option"], at=at, engine=engine)
    )
    return np.array([(point.price, point.error) for point in result.points]).T


def main() -> None:
    print(
        "| case | largest difference | largest error bar | the reference's accuracy |\n" + "| --- " * 4 + "|"
    )
    bates = [{**case, "accuracy": 5e-5} for case in read("thesis_tables") if "fourier" in case["points"][0]]
    dated = [case for case in read("published") if case["name"].startswith(("fo-", "ckm-"))]
    for case in (*read("heston_american"), *read("other_models"), *read("benchop"), *bates, *dated):
        (prices, errors), strike = solve(case), case["option"]["strike"]
        miss = np.abs(prices - [point.get("price", point.get("fourier")) for point in case["points"]]).max()
        accuracy = case.get("uncertainty") or case["accuracy"]
        stated = f"{accuracy / strike:.0e}" if accuracy else "not stated"
        print(f"| {case['name']} | {miss / strike:.1e} | {errors.max() / strike:.1e} | {stated} |")

    # The last is from forward_measure.py.
    rows = {
        (0, 0): [("", [35.43790, 54.72807, 75.39760], "5e-08")],
        (0.6, -0.7): [
            ("", [37.52, 57.41, 78.58], "not stated"),
            (", against the forward measure's", [37.5505, 57.4500, 78.6192], "8e-06"),
        ],
    }
    for correlations, references in rows.items():
        points = vi_heston.solve(benchop_call(*correlations)).points
        for source, true, stated in references:
            miss = max(abs(point.price - price) for point, price in zip(points, true, strict=True))
            name = f"BENCHOP's Hull-White call, correlations {correlations}, `tol` 1e-4{source}"
            print(
                f"| {name} | {miss / 100:.1e} | {max(point.error for point in points) / 100:.1e} | {stated} |"
            )

    case = next(case for case in dated if case["name"] == "ckm-eur-cont")
    print(
        "\n| method | "
        + " | ".join(f"spot {p['spot']}" for p in case["points"])
        + " |\n"
        + "| --- " * 6
        + "|"
    )
    methods = {
        f"fem, {4 * n} x {n} x {2 * n}": {"cells": [4 * n, n], "steps": 2 * n} for n in (16, 32, 64, 128)
    }
    methods |= {"tree": {"name": "tree", "tol": 2e-6}, "mc": {"name": "mc", "paths": 4_000_000}}
    for name, engine in methods.items():
        prices, errors = solve(case, **engine)
        print(
            f"| {name}, within {errors.max():.0e} | " + " | ".join(f"{price:.4f}" for price in prices) + " |"
        )
    print("| published | " + " | ".join(f"{point['price']:.4f}" for point in case["points"]) + " |")


if __name__ == "__main__":
    main()
