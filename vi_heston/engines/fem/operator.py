"""The pricing operator: a backend's matrices for the generator, with the jumps and a barrier's upwinding."""

from collections.abc import Sequence
from functools import cache
from typing import Protocol

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import lines
from vi_heston.engines.fem.formulation.damping import damping_rate
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.obstacle_data import ObstacleData
from vi_heston.engines.fem.formulation.outflow import Outflow
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.layout import Layout
from vi_heston.engines.fem.multigrid import grid_transfers
from vi_heston.errors import cannot_start
from vi_heston.obstacle.backend import Backend, DiagonalTerm
from vi_heston.obstacle.operator import GridTransfer, Operator
from vi_heston.obstacle.resources import Resources
from vi_heston.problem import Problem

# On fewer spots the boundary seldom passes more than one in a step.
_WIDTH_FOR_PREDICTION = 140


class GeneratorBackend(Backend, Protocol):
    """A backend whose matrices are those of a generator's forms."""

    def move_to(self, time: float) -> bool:
        """Assemble again if the generator is another at this time. Return whether it was."""


@cache
def has_numba() -> bool:
    """Return whether numba loads. It is the first to fail beside a NumPy that is too new."""
    try:
        import numba  # noqa: F401
    except ImportError:
        return False
    return True


def backend_name(problem: Problem) -> str:
    """Return the user's choice of backend, or else the stencils wherever they can serve."""
    engine = problem.engine
    return engine.backend or ("stencil" if not engine.mesh and has_numba() else "dolfinx")


def generator_for(data: ObstacleData, weight: Weight) -> Generator:
    problem = data.problem
    damping = damping_rate(data.sized_by)
    return Generator(
        problem.model, problem.option.strike, weight, damping=damping, factor=problem.second_factor
    )


def _backend(data: ObstacleData, generator: Generator, resources: Resources, time: float) -> GeneratorBackend:
    """Import the backend only now: each takes long to load, and may lack its libraries."""
    partition, strike = data.partition, data.option.strike
    try:
        if isinstance(partition, Layout) and backend_name(data.problem) == "stencil":
            from vi_heston.engines.fem.stencil.backend import StencilBackend

            return StencilBackend(partition, generator, data.line_units / strike, resources, time)
        from vi_heston.engines.fem.dolfinx_backend import DolfinxBackend
    except ImportError as error:
        raise cannot_start("fem", error) from error
    return DolfinxBackend(partition, generator, data.unit / strike, resources, time)


class PricingOperator(Operator):
    """Its unknown is the price over the data's `unit`, so that it stays of order 1 where a call grows with the spot."""

    backend: GeneratorBackend

    def __init__(self, data: ObstacleData, generator: Generator, resources: Resources, time: float) -> None:
        super().__init__(_backend(data, generator, resources, time), resources)
        self.generator = generator
        self._data = data
        self._layout = data.partition if isinstance(data.partition, Layout) else None
        if data.jumps:
            self.nonlocal_term = data.jumps
            self.nonlocal_norm = data.jumps.intensity
        self._outflow = self._new_outflow()
        self.lowest_discount = generator.lowest_discount(time, self._layout.axes) if self._layout else 0.0
        self.advice = (
            "Lower engine.gamma, or raise engine.steps."
            if generator.weight.gamma
            else "Raise engine.steps and engine.cells, or use a larger engine.penalty."
        )

    def _new_outflow(self) -> Outflow | None:
        on_barrier = self._data.on_barrier
        return None if on_barrier is None else Outflow(self.backend, len(self.generator.forms), on_barrier)

    def move_to(self, time: float) -> None:
        """Make the matrices those of this time."""
        if self.backend.move_to(time):
            self._outflow = self._new_outflow()

    def grid_transfers(self) -> list[GridTransfer]:
        if self._layout is None:
            return []
        return grid_transfers(self._layout, self.generator.weight, self._data.line_units, self.resources)

    def about_to_leave(self, before: Array, now: Array) -> Array | None:
        layout = self._layout
        if layout is None or layout.sizes[0] < _WIDTH_FOR_PREDICTION:
            return None
        freed = lines.retreat(*(mask.reshape(layout.shape[0], -1).T for mask in (before, now))).T.flatten()
        freed[self.fixed] = False
        return freed

    def diagonal_term(self, factors: Sequence[float], fixed_values: Array) -> DiagonalTerm | None:
        return self._outflow.term(factors, fixed_values) if self._outflow else None
