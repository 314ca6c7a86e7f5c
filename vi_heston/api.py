"""The public names. With `vi_heston.plots` and `vi_heston.obstacle`, they are all that later releases keep."""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from vi_heston.analysis.boundary import boundary
from vi_heston.analysis.doctor import doctor
from vi_heston.analysis.studies.batch import Batch
from vi_heston.analysis.studies.bracket import Bracket, bracket
from vi_heston.analysis.studies.comparison import Comparison, compare
from vi_heston.analysis.studies.convergence import Convergence, converge
from vi_heston.analysis.studies.search import Search
from vi_heston.analysis.studies.sweep import Sweep
from vi_heston.analysis.theorems import Verification, verify
from vi_heston.cases import list_cases
from vi_heston.engines import importing, solve
from vi_heston.errors import InputError, SolveError
from vi_heston.io.chains import calibrate, quotes
from vi_heston.io.input.problem_file import load
from vi_heston.io.report import report
from vi_heston.io.storage.checkpoint import Checkpoints
from vi_heston.io.storage.saved_run import SavedRun, load_run, save
from vi_heston.io.studies import batch, search, sweep
from vi_heston.market.calibration import Calibration
from vi_heston.market.quotes import Quote, Quotes
from vi_heston.parallel import Comm, world
from vi_heston.problem import (
    At,
    Barrier,
    Engine,
    Jumps,
    Model,
    Option,
    Problem,
    ShortRate,
    StochasticVolatility,
    TwoFactorModel,
)
from vi_heston.results import Point, Result, Surface
from vi_heston.results.boundary import Boundary

if TYPE_CHECKING:
    from vi_heston.analysis.theorems.spaces import WeightedSpace

__all__ = [
    "At", "Barrier", "Batch", "Boundary", "Bracket", "Calibration", "Checkpoints", "Comparison", "Convergence",
    "Engine", "InputError", "Jumps", "Model", "Option", "Point", "Problem", "Quote", "Quotes", "Result",
    "SavedRun", "Search", "ShortRate", "SolveError", "StochasticVolatility", "Surface", "Sweep", "TwoFactorModel",
    "Verification", "batch", "boundary", "bracket", "calibrate", "compare", "converge", "doctor", "list_cases",
    "load", "load_run", "quotes", "report", "save", "search", "solve", "sweep", "to_function", "verify",
    "weighted_space",
]  # fmt: skip


def weighted_space(
    problem: Problem, spots: ArrayLike | None = None, variances: ArrayLike | None = None
) -> "WeightedSpace":
    """The thesis's H and V norms and bilinear form, for the model's beta and `engine.gamma` and `engine.mu`.

    Args:
        problem: What `load` or `Problem` made.
        spots: The mesh lines. By default some that hold nearly all of the weight.
        variances: The same in variance.

    Example:
        ```python
        print(vi_heston.weighted_space(problem).h_norm(lambda x, y: y))
        ```
    """
    with importing("fem"):
        from vi_heston.analysis.theorems.spaces import thesis_space
    return thesis_space(problem, spots, variances)


def to_function(result: Result | Boundary, time: float | None = None, *, comm: Comm | None = None) -> Any:
    """The finest grid's solution as a `dolfinx.fem.Function` of (spot, variance), at the first short rate.

    Args:
        result: What `solve` or `boundary` returned.
        time: A kept time, by default the first.
        comm: The ranks that the mesh is distributed over. Each must call this.

    Example:
        ```python
        price = vi_heston.to_function(vi_heston.solve(problem))
        ```
    """
    with importing("fem"):
        from vi_heston.engines.fem.function import solution_function
    solved = result.result if isinstance(result, Boundary) else result
    if not isinstance(solved, Result):
        raise InputError(
            f"to_function takes what solve or boundary returned, and not a {type(result).__name__}."
        )
    return solution_function(solved, time, world() if comm is None else comm)
