"""The tangent of the discrete problem: w = du/dp for each of the model's numbers p.

Each step's penalized equation is F(u, earlier u; p) = 0. So F_u w = -(F_earlier w_earlier + F_p), which is linear,
and has the Jacobian and the contact set that the step ended with. The right side is a difference of F's residuals, at
p and just beside it. So the matrices, edges, jumps and dates need no second statement, and Newton is not rerun.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.moving_frame import MovingFrame
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.grid_solve import Layer, Task, make_layers
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.engines.fem.step_solver import generator_for, step_solver
from vi_heston.engines.run import Run
from vi_heston.obstacle.newton import Equation
from vi_heston.obstacle.operator import Resources
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at
from vi_heston.problem.parameters import Shift

_LOOSEST, _USUAL_NODES, _MOST_ROUNDS = 2e-3, 3000, 50


def solver_tolerance(nodes: int) -> float:
    """Of a whole solve, as a share of the tangent's root mean square. It falls as the grid's own error does."""
    return _LOOSEST * min(1.0, _USUAL_NODES / nodes) ** 1.5


class _Primal:
    """Takes the price's steps, and keeps what the tangents need of the last."""

    def __init__(self, solver: Any) -> None:
        self._solver, self.operator = solver, solver.operator
        self.contact, self.violation = solver.contact, solver.violation
        self.newton_iterations = self.linear_iterations = 0

    def solve(self, equation: Equation, guess: Array, may_leap: bool) -> Array:
        self.equation, self.guess = equation, guess.copy()
        self.values: Array = self._solver.solve(equation, guess, may_leap)
        self.solver = getattr(self._solver, "current", self._solver)
        self.residual = self.solver.operator.residual(equation, self.values)
        self.active = (
            np.flatnonzero(self.solver.active) if equation.obstacle is not None else np.empty(0, int)
        )
        return self.values


class _Tangent:
    """Stands in for a step's solver. Its values are u + step x w."""

    def __init__(self, primal: _Primal, layer: Layer, step: float) -> None:
        assert isinstance(layer.data, ObstacleData)
        self._primal, self._data, self._step = primal, layer.data, step
        self._total = layer.data.comm.allreduce(len(layer.data.unit))
        self._generator = generator_for(layer.data, layer.task.weight)
        self.operator = primal.operator.like(self._generator, layer.data.jumps)
        self.contact, self.violation = primal.contact, float
        self.newton_iterations = self.linear_iterations = 0

    def _size(self, squares: float) -> float:
        comm = self._data.comm
        return float(((comm.allreduce(squares) if comm.size > 1 else squares) / self._total) ** 0.5)

    def solve(self, equation: Equation, guess: Array, may_leap: bool) -> Array:
        primal, step, active, jumps = (
            self._primal,
            self._step,
            self._primal.active,
            self._data.problem.model.active_jumps,
        )
        if type(operator := primal.solver.operator) is not type(self.operator):
            self.operator = operator.like(self._generator, self._data.jumps)
        change, gaps = guess - primal.guess, np.zeros(len(guess))
        if equation.obstacle is not None and primal.equation.obstacle is not None:
            change[active] = equation.obstacle[active] - primal.equation.obstacle[active]
        change[operator.fixed] = equation.fixed_values - primal.equation.fixed_values
        values, lag = primal.values + change, equation.factors[0] * jumps.intensity if jumps else 0.0
        size = self._size(change @ change) / abs(step)
        for _ in range(_MOST_ROUNDS):
            right = (primal.residual - self.operator.residual(equation, values)) / step
            # Before there is a tangent, the right side is the only measure of it.
            size = size or self._size(right @ right)
            if not size:
                break
            tolerance = solver_tolerance(self._total) * size / self._data.time_grid.steps
            correction = primal.solver.solve_linearized(right, gaps, tolerance)
            values += step * correction.astype(float)
            gaps[active] += correction[active]
            # The jumps lag a round behind.
            if not lag or lag * self._size(correction @ correction) <= tolerance:
                break
        return values


def _with_its_dividends(time_grid: TimeGrid, problem: Problem) -> TimeGrid:
    events = {
        step: event._replace(dividend=dividend_at(problem, time_grid.times[step]))
        for step, event in time_grid.events.items()
    }
    return replace(time_grid, events=events)


def solve_tangents(
    task: Task, shifts: Sequence[Shift], strip: Strip, run: Run, is_in_frame: bool
) -> list[Array]:
    """For each layer: w at this rank's nodes, indexed [kept time, shift, line, spot]."""
    grid, problems = task.grid, [task.problem, *(shift.problem for shift in shifts)]
    frames = [MovingFrame(problem) for problem in problems] if is_in_frame else []
    problems = [frame.in_forwards for frame in frames] or problems
    stacks = []
    for problem in problems:
        with collective_errors(run.comm):
            time_grid = _with_its_dividends(grid.time_grid, problem)
            data = ObstacleData(problem.knocked_in, run.comm, strip, time_grid, task.on_barrier, problems[0])
        stacks.append(make_layers(replace(task, problem=problem), data))
    with Resources() as resources:
        evolutions, start = [], float(grid.time_grid.times[min(1, grid.time_grid.steps)])
        for first, *others in zip(*stacks, strict=True) if grid.time_grid.steps else ():
            assert isinstance(first.data, ObstacleData)
            primal = _Primal(
                step_solver(
                    first.data, generator_for(first.data, task.weight), task.settings, resources, start
                )
            )
            evolutions.append(first.evolution.start(primal))
            for layer, shift in zip(others, shifts, strict=True):
                evolutions.append(layer.evolution.start(_Tangent(primal, layer, shift.step)))
        for done, _ in enumerate(zip(*(evolution.steps() for evolution in evolutions), strict=True), 1):
            for layer in (layer for stack in stacks for layer in stack):
                layer.keep()
            run.progress(task.name, done, grid.time_grid.steps)
    tangents, steps = [], np.array([shift.step for shift in shifts])[:, None, None]
    for layers in zip(*stacks, strict=True):
        values = np.array([grid.by_kept_time(layer.frames.values) for layer in layers]).swapaxes(0, 1)
        for time, row in zip(grid.kept, values, strict=True):
            for frame, own in zip(frames, row, strict=False):
                own[:] = frame.in_spots(grid.spots, strip.spot_lines, time, own, own)[0]
        values = values.reshape(*values.shape[:2], len(strip.rows), -1)
        tangents.append((values[:, 1:] - values[:, :1]) / steps)
    return tangents
