"""Choose the sizes of a simulation, from the user's settings or else from the problem."""

from dataclasses import dataclass
from math import ceil

from vi_heston.engines.hybrid.mc.regression import BYTES_PER_PATH_AND_DATE
from vi_heston.engines.hybrid.mc.schedule import Schedule, make_schedule
from vi_heston.engines.hybrid.mc.steps import (
    DEFAULT_PATHS,
    FEWEST_STEPS,
    MOST_STEPS,
    advised_euler_steps,
    advised_steps,
    scheme_of,
)
from vi_heston.errors import InputError
from vi_heston.parallel import Comm, require_memory
from vi_heston.problem import Problem

MOST_WORK = 1e13
"""A run with more path-steps than this for each rank is refused. It would take about a day."""
# These are the fewest and the most paths on which an exercise rule is fitted.
_FIT_PATHS = 2**11, 2**15
# A fit keeps at most this much on each thread, unless the fewest paths need more.
_FIT_BYTES = 2**27
_BYTES_PER_NODE = 200


@dataclass(frozen=True)
class Plan:
    scheme: str
    paths: int
    seed: int

    @classmethod
    def of(cls, problem: Problem) -> "Plan":
        engine = problem.engine
        return cls(scheme_of(problem), engine.paths or DEFAULT_PATHS, engine.seed or 0)

    def advised_steps(self, problem: Problem, variance: float, time: float) -> float:
        option = problem.option
        if self.scheme == "euler":
            return advised_euler_steps(problem, variance, time, self.paths)
        return advised_steps(
            problem.heston, variance, option.maturity - time, self.paths, self.scheme, option.barrier
        )

    def schedule(self, problem: Problem, variance: float, time: float) -> Schedule:
        advised = min(max(ceil(self.advised_steps(problem, variance, time)), FEWEST_STEPS), MOST_STEPS)
        return make_schedule(problem, time, problem.engine.steps or advised)

    def fit_paths(self, schedule: Schedule) -> int:
        """Return the number of paths that the exercise rule is fitted on. They are all kept, so it is capped."""
        if not schedule.decisions:
            return 0
        room = _FIT_BYTES // (BYTES_PER_PATH_AND_DATE * schedule.decisions)
        return max(min(self.paths, room, _FIT_PATHS[1]), _FIT_PATHS[0])

    def require_room(self, problem: Problem, comm: Comm, threads: int) -> None:
        """Refuse at once what would not fit in memory, or not finish."""
        at = problem.at
        schedule = self.schedule(problem, min(at.variance), min(at.time))
        steps = len(schedule.times) - 1
        lines = len(at.time) * len(at.variance)
        points = lines * len(at.spot)
        runs = points if problem.model.depends_on_spot else lines
        work = self.paths * (runs * steps + points * len(schedule.stops))
        if work > MOST_WORK * comm.size:
            raise InputError(
                f"engine.paths = {self.paths} is not allowed with {steps:,} steps and {points:,} points: "
                f"that is {work:.1e} path-steps, and the limit is {MOST_WORK:.0e} for each rank. "
                "Use fewer paths, steps or points, or more ranks."
            )
        if self.scheme == "hybrid":
            # Nodes beyond about 6.5 deviations are merged, which leaves 6.5 sqrt(n) at step n.
            nodes = 4.4 * steps**1.5 * (2 if problem.heston.stochastic_rate else 1)
            require_memory(comm, _BYTES_PER_NODE * nodes, f'engine.steps = {steps} with scheme = "hybrid"')
        kept = BYTES_PER_PATH_AND_DATE * schedule.decisions * self.fit_paths(schedule)
        require_memory(
            comm, min(threads, len(at.spot)) * kept, f"engine.exercise_dates = {schedule.decisions + 1}"
        )
