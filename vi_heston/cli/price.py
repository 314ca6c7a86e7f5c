"""`vi-heston price`."""

from vi_heston.cli import common, storage
from vi_heston.engines import solve
from vi_heston.io.formats import price_table, title
from vi_heston.results import Result


def footer(result: Result) -> str:
    stats, engine = result.stats, result.problem.engine
    parts = [engine.name]
    if "cells" in stats:
        parts.append(" x ".join(map(str, stats["cells"])) + " cells")
    parts += [f"{stats[name]:,} {name}" for name in ("steps", "paths") if isinstance(stats.get(name), int)]
    if result.tolerance_met is not None:
        parts.append(f"tol {engine._tol:g} {'met' if result.tolerance_met else 'NOT met'}")
    return (
        ", ".join(parts) + f", {stats['seconds']:.2f} s on {stats['ranks']} rank{'s' * (stats['ranks'] > 1)}"
    )


def price(
    problem: common.ProblemArgument,
    engine: common.EngineOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    out: common.OutOption = None,
    overwrite: common.OverwriteOption = False,
    resume: storage.ResumeOption = False,
    checkpoint: storage.CheckpointOption = None,
    checkpoint_every: storage.IntervalOption = 30.0,
) -> None:
    """Prices, Greeks and error estimates."""
    loaded = common.read_problem(problem, engine, settings)
    store = storage.Storage(loaded, out, overwrite, resume, checkpoint, checkpoint_every)
    with common.progress_bar() as progress:
        result = solve(loaded, progress=progress, checkpoints=store.checkpoints)
    if as_json:
        common.print_json(result.to_dict())
    else:
        print(title(loaded))
        common.print_table(*price_table(loaded, result.points))
        print(footer(result))
    common.warn(result.warnings)
    store.finish(result)
