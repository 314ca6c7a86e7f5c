"""Do the bars of Greeks and sensitivities cover their true errors, and how wide are they?

The truth is Fourier's where there is one. Else the Greeks' is a solve twice as fine, and one sensitivity of each
problem is checked, by central differences of two such solves. Run it under mpirun to share the problems among ranks.
"""

import argparse
from typing import NamedTuple

import numpy as np
from random_models import random_model
from random_problems import market_problem, random_contract, random_problem

import vi_heston
from vi_heston import Problem, Result
from vi_heston.engines.support import applicable_engines
from vi_heston.parallel import alone, map_over_ranks, world
from vi_heston.problem.parameters import parameters_of, with_parameters
from vi_heston.results.greeks import greek_scales
from vi_heston.results.points import GREEKS

_MOST_UNKNOWNS, _BUMP = 12_000, 2e-3
_MAKERS = (
    lambda seed: random_problem(seed, "european"),
    lambda seed: random_problem(seed, "american"),
    market_problem,
    random_contract,
    random_model,
)


class Trial(NamedTuple):
    """`ratios` are misses over bars, and `widths` bars over scales."""

    seed: int
    name: str
    ratios: list[float]
    widths: list[float]
    withheld: int = 0


def _columns(result: Result, name: str) -> np.ndarray:
    return np.array([getattr(point, name) for point in result.points], float)


def _trial(seed: int, name: str, misses: np.ndarray, bars: np.ndarray, scales: np.ndarray) -> Trial:
    is_known = np.isfinite(misses + bars)
    ratios, widths = np.abs(misses) / (bars + 1e-9 * scales), bars / scales
    return Trial(seed, name, ratios[is_known].tolist(), widths[is_known].tolist(), int(np.isnan(bars).sum()))


def _greek_trials(seed: int, result: Result, truth: Result) -> list[Trial]:
    problem, engine = result.problem, result.problem.engine.name
    true = np.array([_columns(truth, name) for name in GREEKS])
    places = zip(result.points, true.T, strict=True)
    scales = np.array([greek_scales(problem, p.time, np.array(p.variance), own) for p, own in places]).T
    # The finite elements cannot plead their own uncertainty.
    doubts = [_columns(truth, f"{name}_error") * (engine != "fem") for name in GREEKS]
    return [
        _trial(
            seed,
            f"{engine} {name}",
            _columns(result, name) - row,
            np.hypot(_columns(result, f"{name}_error"), doubt),
            scale,
        )
        for name, row, scale, doubt in zip(GREEKS, true, scales, doubts, strict=True)
    ]


def _sensitivity_trial(seed: int, result: Result, name: str, true: np.ndarray) -> Trial:
    """The scale is the largest size at the problem's points, or a thousandth of the strike for a unit of the number."""
    values = np.array([point.sensitivities[name] for point in result.points])
    bars = np.array([point.sensitivity_errors[name] for point in result.points], float)
    scale = np.nanmax(
        [*np.abs(true), 1e-3 * (1 if name.startswith("cash") else result.problem.option.strike)]
    )
    return _trial(seed, "fem sensitivities", values - true, bars, np.full(len(bars), scale))


def examine(seed: int, engines: tuple[str, ...]) -> list[Trial]:
    problem = _MAKERS[seed % len(_MAKERS)](seed).replace({"model.short_rate": None})
    result = vi_heston.solve(
        problem.with_engine("fem", max_unknowns=_MOST_UNKNOWNS), comm=alone(), sensitivities=True
    )
    values = parameters_of(problem.model)
    if "fourier" in applicable_engines(problem):
        truth = vi_heston.solve(problem.with_engine("fourier"), comm=alone(), sensitivities=True)
        slopes = {
            name: np.array([p.sensitivities.get(name, np.nan) for p in truth.points]) for name in values
        }
    else:
        *cells, steps = (
            (4 * np.ceil(np.array([*result.stats["cells"], result.stats["steps"]]) / 2)).astype(int).tolist()
        )
        fine = problem.with_engine("fem", cells=cells, steps=steps, tol=1e-7, extrapolate=True)
        truth, inner = (
            vi_heston.solve(fine, comm=alone()),
            [n for n, v in values.items() if abs(v) not in (0, 1)],
        )
        name = inner[seed // len(_MAKERS) % len(inner)]
        step = _BUMP * (
            max(abs(values[name]), 0.05)
            if name.startswith(("rate", "dividend", "rho"))
            else abs(values[name])
        )
        slopes = {name: _bumped(fine, truth, name, values[name], step)}
    trials = _greek_trials(seed, result, truth) + [
        _sensitivity_trial(seed, result, *item) for item in slopes.items()
    ]
    if "tree" in engines and "tree" in applicable_engines(problem):
        trials += _greek_trials(seed, vi_heston.solve(problem.with_engine("tree"), comm=alone()), truth)
    return trials


def _bumped(fine: Problem, truth: Result, name: str, value: float, step: float) -> np.ndarray:
    """On the same mesh lines, which would otherwise move with the number."""
    from vi_heston.engines.fem.adaptivity.hierarchy import GridHierarchy, solver_settings
    from vi_heston.engines.fem.adaptivity.refinement import fixed_resolution
    from vi_heston.engines.run import Goal, Run

    def hierarchy(problem: Problem) -> GridHierarchy:
        return GridHierarchy(problem, Run(alone()), solver_settings(problem, 1e-10), Goal())

    base, resolution, prices = hierarchy(fine), fixed_resolution(fine), []
    for sign in (1, -1):
        moved = hierarchy(fine.with_model(with_parameters(fine.model, {name: value + sign * step})))
        moved.weight, moved.domain = base.weight, base.domain
        moved.mesh_grading = base.mesh_grading
        grids = [moved.grid(r, np.unique(fine.at.time)) for r in (resolution, resolution.halved())]
        surface = moved.solve(grids, True).surface
        prices.append([surface.evaluate(p.spot, p.variance, p.time).price for p in truth.points])
    return np.subtract(*prices) / (2 * step)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument(
        "--first-seed", type=int, default=300_000, help="seeds below this one set the constants"
    )
    parser.add_argument("--engines", nargs="+", choices=("fem", "tree"), default=("fem", "tree"))
    options, comm = parser.parse_args(), world()
    seeds = range(options.first_seed, options.first_seed + options.problems)
    parts = map_over_ranks(comm, lambda own: [examine(seed, tuple(options.engines)) for seed in own], seeds)
    rows = [
        "| quantity | points | covered | worst error over its bar | median bar over scale | withheld |",
        "| --- " * 6 + "|",
    ]
    for name in dict.fromkeys(trial.name for part in parts for trial in part):
        trials = [trial for part in parts for trial in part if trial.name == name]
        ratios, widths = (
            np.concatenate([getattr(trial, key) for trial in trials]) for key in ("ratios", "widths")
        )
        worst = max(trials, key=lambda trial: max(trial.ratios, default=0))
        cells = (
            *(
                name,
                f"{len(ratios):,}",
                f"{np.mean(ratios <= 1):.2%}",
                f"{ratios.max():.1f} (seed {worst.seed})",
            ),
            *(f"{np.median(widths):.3%}", str(sum(trial.withheld for trial in trials))),
        )
        rows.append("| " + " | ".join(cells) + " |")
    if comm.rank == 0:
        print("\n".join(rows))


if __name__ == "__main__":
    main()
