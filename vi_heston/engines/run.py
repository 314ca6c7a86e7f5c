"""What every engine is given beside the problem, and how each reports on its tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vi_heston.parallel import Comm
from vi_heston.problem import Problem
from vi_heston.results import Point

type Progress = Callable[[str, int, int], None]
"""Called with the name of the current stage, the steps done and the steps in all."""


def silent(stage: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class Run:
    comm: Comm
    progress: Progress = silent


def judge(problem: Problem, points: Sequence[Point], advice: str) -> tuple[bool, tuple[str, ...]]:
    """Whether every error is within the tolerance, and the warning to give if not."""
    worst = max(point.error or 0.0 for point in points) / problem.option.strike
    if worst <= problem.engine._tol:
        return True, ()
    return False, (
        f"engine.tol = {problem.engine._tol:g} was not met: the estimated error is {worst:.2g} of the "
        f"strike. {advice}",
    )
