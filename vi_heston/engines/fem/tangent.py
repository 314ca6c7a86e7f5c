"""Solve the tangent linear model of the discrete problem for w = du/dp, for each parameter p of the model.

Each step's penalized equation is F(u, earlier u; p) = 0. Differentiating it in p gives

    F_u w = -(F_earlier w_earlier + F_p)

This is linear, and has the Jacobian and the contact set that the step ended with. The right side is a finite
difference of F's residuals in p. So the matrices, boundary conditions, jumps and dates need no derivatives of
their own, and Newton's method is not rerun.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.moving_frame import MovingFrame
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.grid_solve import Layer, Task, make_layers
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.mesh.time_grid import TimeGrid
from vi_heston.engines.run import Run
from vi_heston.obstacle.nonlinear import NonlinearSolver
from vi_heston.obstacle.operator import Equation, Residual
from vi_heston.obstacle.resources import Resources
from vi_heston.parallel import collective_errors
from vi_heston.problem import Problem
from vi_heston.problem.bounds import dividend_at
from vi_heston.problem.parameters import TIME, Shift

# This is the relative tolerance on grids of up to `_REFERENCE_NODES` nodes.
_MAX_TOLERANCE = 2e-3
# The tolerance tightens on grids with more nodes than this.
_REFERENCE_NODES = 3000
# A time step makes at most this many defect corrections.
_MAX_ITERATIONS = 50


def solver_tolerance(nodes: int) -> float:
    """Return the tolerance of a whole tangent solve, relative to the tangent's root mean square.

    It falls with the grid's error, as `_MAX_TOLERANCE` min(1, `_REFERENCE_NODES` / nodes)^1.5.
    """
    return _MAX_TOLERANCE * min(1.0, _REFERENCE_NODES / nodes) ** 1.5


class _Primal:
    """This `StepSolver` takes the price's time steps, and keeps the last one's state for the tangents."""

    newton_iterations = linear_iterations = 0

    def __init__(self, solver: NonlinearSolver) -> None:
        self.solver = solver
        self.operator = solver.operator
        self.contact = solver.contact
        self.violation = solver.violation

    def solve(self, equation: Equation, guess: Array, cold_start: bool) -> Array:
        """Solve one time step, and record its equation, guess, solution, residual and active set."""
        self.equation = equation
        self.guess = guess.copy()
        self.values = self.solver.solve(equation, guess, cold_start)
        self.residual = self.solver.last_residual()
        self.active = (
            np.flatnonzero(self.solver.active) if equation.obstacle is not None else np.empty(0, int)
        )
        return self.values


class _Tangent:
    """This `StepSolver` solves a shifted problem by linearizing about the primal's time step.

    Its values are u + h w, where h is the shift `step` in the parameter.
    """

    newton_iterations = linear_iterations = 0

    def __init__(self, primal: _Primal, layer: Layer, step: float, resources: Resources) -> None:
        self._primal = primal
        self._step = step
        self._steps = layer.data.time_grid.steps
        self.operator = layer.operator(resources)
        self.contact = primal.contact
        self.violation = float

    def _root_mean_square(self, values: Array) -> float:
        """Return the root mean square over all ranks."""
        comm = self.operator.comm
        squares = float(values @ values)
        return float(
            ((comm.allreduce(squares) if comm.size > 1 else squares) / self.operator.backend.total) ** 0.5
        )

    def solve(self, equation: Equation, guess: Array, cold_start: bool) -> Array:
        """Return v = u + h w for one time step, by defect correction with the primal's Jacobian F_u.

            F_u d = (F(u; p) - F(v; p + h)) / h,   v <- v + h d

        One correction suffices without jumps. With them it is repeated, since the Jacobian omits the jump operator.
        """
        primal = self._primal
        active = primal.active
        fixed = self.operator.fixed
        change = guess - primal.guess
        gaps = np.zeros(len(guess))
        if equation.obstacle is not None and primal.equation.obstacle is not None:
            change[active] = equation.obstacle[active] - primal.equation.obstacle[active]
        change[fixed] = equation.fixed_values - primal.equation.fixed_values
        values = primal.values + change
        residual = Residual(self.operator, equation)
        lag_rate = equation.factors[0] * self.operator.nonlocal_norm
        size = self._root_mean_square(change) / abs(self._step)
        for _ in range(_MAX_ITERATIONS):
            right = (primal.residual - residual(values)) / self._step
            right[fixed] = 0
            # While the tangent is still zero, the right side sets the scale of the tolerance.
            size = size or self._root_mean_square(right)
            if not size:
                break
            tolerance = solver_tolerance(self.operator.backend.total) * size / self._steps
            correction = primal.solver.solve_linearized(right, gaps, tolerance)
            values += self._step * correction.astype(float)
            # The jump term lags by one iteration, which leaves a defect of about lag_rate times the correction.
            if not lag_rate or lag_rate * self._root_mean_square(correction) <= tolerance:
                break
            gaps[active] += correction[active]
        return values


def _with_dividends_of(time_grid: TimeGrid, problem: Problem) -> TimeGrid:
    """Return the time grid with this problem's dividends at its events."""
    events = {
        step: event._replace(dividend=dividend_at(problem, time_grid.times[step]))
        for step, event in time_grid.events.items()
    }
    return replace(time_grid, events=events)


def _time_to_next_event(time_grid: TimeGrid) -> Array:
    """Return how long each level lies before the next event or the maturity. It is 0 on those themselves.

    The derivative in time moves each level by a share of this. A backward difference of the levels would not do: it
    is wrong by its whole size in the strip that the exercise boundary has just crossed.
    """
    steps = np.arange(len(time_grid.times))
    latest = np.maximum.accumulate(np.where(np.isin(steps, list(time_grid.events)), steps, 0))
    return time_grid.times[latest] - time_grid.times


def solve_tangents(
    task: Task, shifts: Sequence[Shift], layout: Layout, run: Run, is_in_frame: bool
) -> list[Array]:
    """Return each layer's tangents w on the lines that this rank stores, indexed [shift, kept time, line, spot].

    The primal and the shifted problems take each time step together, so that they share its Jacobian.
    """
    grid = task.grid
    problems = [task.problem, *(shift.problem for shift in shifts)]
    frames = [MovingFrame(problem) for problem in problems] if is_in_frame else []
    problems = [frame.in_forwards for frame in frames] or problems
    stacks = []
    waits = _time_to_next_event(grid.time_grid)
    moves = [0.0, *(shift.step * (shift.name == TIME) for shift in shifts)]
    for problem, move in zip(problems, moves, strict=True):
        with collective_errors(run.comm):
            time_grid = _with_dividends_of(grid.time_grid, problem)
            time_grid = replace(time_grid, times=time_grid.times + move * waits)
            data = ObstacleData(problem.knocked_in, layout, time_grid, task.on_barrier, problems[0])
        stacks.append(make_layers(replace(task, problem=problem), data))
    with Resources() as resources:
        evolutions = []
        for first, *others in zip(*stacks, strict=True) if grid.time_grid.steps else ():
            primal = _Primal(first.solver(resources))
            evolutions.append(first.evolution.start(primal))
            for layer, shift in zip(others, shifts, strict=True):
                evolutions.append(layer.evolution.start(_Tangent(primal, layer, shift.step, resources)))
        for done, _ in enumerate(zip(*(evolution.steps() for evolution in evolutions), strict=True), 1):
            for layer in (layer for stack in stacks for layer in stack):
                layer.keep()
            run.progress(task.name, done, grid.time_grid.steps)
    tangents = []
    kept_waits = np.where(waits, waits, np.nan)[grid.kept_steps]
    steps = np.array(
        [shift.step * (kept_waits if shift.name == TIME else np.ones(len(grid.kept))) for shift in shifts]
    )
    for layers in zip(*stacks, strict=True):
        values = np.array([grid.by_kept_time(layer.frames.values) for layer in layers])
        for frame, by_time in zip(frames, values, strict=False):
            for time, at_time in zip(grid.kept, by_time, strict=True):
                at_time[:] = frame.in_spots(grid.spots, layout.axes[0], time, at_time, at_time)[0]
        values = values.reshape(*values.shape[:2], len(layout.lines), -1)
        tangents.append((values[1:] - values[0]) / steps[..., None, None])
    return tangents
