"""The pricing operator on one rank's part of a mesh."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation import lines
from vi_heston.engines.fem.formulation.damping import add_damping
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.outflow import Outflow
from vi_heston.engines.fem.mesh.partition import Partition
from vi_heston.engines.fem.mesh.strip import Strip
from vi_heston.engines.fem.multigrid import Multigrid
from vi_heston.obstacle.newton import Equation
from vi_heston.obstacle.operator import DiagonalTerm, Operator, Resources, Rows
from vi_heston.parallel import Comm

# On fewer nodes the boundary seldom passes more than one in a step.
_WIDTH_FOR_PREDICTION = 140


class PricingOperator(Operator):
    """`matrices` are those of the generator's forms.

    The unknown is the price over `scale`, so that it stays of order 1 where a call grows with the spot.
    """

    def __init__(
        self,
        comm: Comm,
        partition: Partition,
        generator: Generator,
        scale: Array,
        resources: Resources,
        time: float = 0.0,
        jumps: Callable[[Array], Array] | None = None,
        on_barrier: Array | None = None,
    ) -> None:
        self.comm, self.partition, self.generator, self.time = comm, partition, generator, time
        super().__init__(comm, self._rows(), partition.on_edge, resources, scale)
        if jumps and (law := generator.model.active_jumps):
            self.nonlocal_term, self.nonlocal_norm = jumps, law.intensity
        self._outflow = None if on_barrier is None else Outflow(self, on_barrier)
        self.advice = (
            "Lower engine.gamma, or raise engine.steps."
            if generator.weight.gamma
            else "Raise engine.steps and engine.cells, or use a larger engine.penalty."
        )

    def _rows(self) -> Rows:
        generator, partition = self.generator, self.partition
        rows = partition.assemble(self.comm, generator.forms, generator.form_data(self.time))
        if generator.damping and isinstance(partition, Strip):
            lumped_mass = np.add.reduceat(rows.entries[0], rows.starts[:-1])
            add_damping(rows.entries[1], rows, partition, generator.damping * lumped_mass)
        return rows

    def move_to(self, time: float) -> None:
        if self.generator.model.regime(time) != self.generator.model.regime(self.time):
            self.time = time
            self.refill(self._rows())
            self._outflow = self._outflow and Outflow(self, self._outflow.on_barrier)

    def on(self, strip: Strip, scale: Array) -> Self:
        return type(self)(self.comm, strip, self.generator, scale, self.resources, self.time)

    def like(self, generator: Generator, jumps: Callable[[Array], Array] | None) -> Self:
        """Another generator's, on the same nodes."""
        on_barrier = self._outflow.on_barrier if self._outflow else None
        return type(self)(
            self.comm, self.partition, generator, self.scale, self.resources, self.time, jumps, on_barrier
        )

    def residual(self, equation: Equation, values: Array) -> Array:
        """Of the equation without its obstacle."""
        jumps = equation.factors[0] * self.nonlocal_term(values) if self.nonlocal_term else 0
        force = self.times(self.mass, values - equation.known - jumps)
        for matrix, factor in zip(self.matrices[1:], equation.factors, strict=False):
            force += factor * self.times(matrix, values)
        if term := self.diagonal_term(equation.factors, equation.fixed_values):
            force[term.nodes] += term.strength * (values[term.nodes] - term.target)
        force[self.fixed] = 0
        return force

    def multigrid(self) -> Multigrid | None:
        return Multigrid(self) if Multigrid.suits(self.partition) else None

    def about_to_leave(self, before: Array, now: Array) -> Array | None:
        strip = self.partition
        if not isinstance(strip, Strip) or strip.width < _WIDTH_FOR_PREDICTION:
            return None
        freed = strip.from_stored(lines.retreat(strip.by_line(before), strip.by_line(now)))
        freed[strip.on_edge] = False
        return freed

    def diagonal_term(self, factors: Sequence[float], fixed_values: Array) -> DiagonalTerm | None:
        return self._outflow.term(factors, fixed_values) if self._outflow else None
