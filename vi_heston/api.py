"""The public names. With `vi_heston.plots`, they are all that later releases keep."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from vi_heston.analysis.boundary import boundary
from vi_heston.analysis.compare import Comparison, compare
from vi_heston.analysis.convergence import Convergence, converge
from vi_heston.analysis.doctor import doctor
from vi_heston.analysis.sweep import Sweep
from vi_heston.analysis.theorems import Verification, verify
from vi_heston.cases import list_cases
from vi_heston.engines import load_engine, solve
from vi_heston.errors import InputError, SolveError
from vi_heston.io.batch import Batch, batch
from vi_heston.io.checkpoint import Checkpoints
from vi_heston.io.problem_file import load
from vi_heston.io.report import report
from vi_heston.io.saved_run import SavedRun, load_run, save
from vi_heston.io.sweep import sweep
from vi_heston.problem import At, Barrier, Engine, Jumps, Model, Option, Problem, ShortRate
from vi_heston.results import Point, Result, Surface
from vi_heston.results.boundary import Boundary

if TYPE_CHECKING:
    from vi_heston.engines.fem.space import WeightedSpace

__all__ = [
    "At", "Barrier", "Batch", "Boundary", "Checkpoints", "Comparison", "Convergence", "Engine", "InputError",
    "Jumps", "Model", "Option", "Point", "Problem", "Result", "SavedRun", "ShortRate", "SolveError", "Surface",
    "Sweep", "Verification", "batch", "boundary", "compare", "converge", "doctor", "list_cases", "load",
    "load_run", "report", "save", "solve", "sweep", "verify", "weighted_space",
]  # fmt: skip


def weighted_space(
    problem: Problem, spots: ArrayLike | None = None, variances: ArrayLike | None = None
) -> "WeightedSpace":
    """The thesis's H and V norms and bilinear form, for the model's beta and `engine.gamma` and `engine.mu`.

    The mesh lines default to some that hold nearly all of the weight.
    """
    return load_engine("fem.space").thesis_space(problem, spots, variances)
