"""The mesh's planes along a second factor, with that factor's weight and what cutting it off costs."""

from dataclasses import replace

import numpy as np

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.weight import VertexRule, Weight, choose_weight
from vi_heston.engines.fem.mesh.domain import Domain, choose_domain
from vi_heston.engines.fem.mesh.grading import Count, Grading, graded_nodes
from vi_heston.engines.fem.mesh.mesh_lines import MeshGrading
from vi_heston.problem import Problem
from vi_heston.problem.axes import AsVariance, SecondFactor

# Requested values get planes of their own, unless they lie within this share of the range of an earlier one.
_MOST_PINNED = 12
_CLOSEST = 0.04


class EvenPlanes:
    """Evenly spaced planes over the extent of a factor that does not degenerate."""

    weight = VertexRule()
    first_cells = 12

    def __init__(self, factor: SecondFactor) -> None:
        low, high = factor.extent
        self._pins = [low, high]
        for value in factor.reported[:_MOST_PINNED]:
            wish = float(factor.coordinate(factor.start, value))
            if np.abs(np.array(self._pins) - wish).min() > _CLOSEST * (high - low):
                self._pins.append(wish)
        self.fewest_cells = max(len(self._pins) - 1, 2)

    def nodes(self, count: Count) -> Array:
        return graded_nodes(Grading(lambda z: z, lambda z: z), np.sort(self._pins[: count.base + 1]), *count)

    def with_truncation(self, domain: Domain) -> Domain:
        """The extent is so wide that its edges cost nothing."""
        return domain


class GradedPlanes:
    """Planes along a factor that degenerates at 0, by the rules for a variance."""

    first_cells = 24
    fewest_cells = 3

    def __init__(self, problem: Problem, view: AsVariance) -> None:
        at = problem.at.model_copy(update={"variance": view.requested, "factors": None})
        engine = problem.engine.model_copy(update={"gamma": None, "mu": None})
        own = problem.model_copy(update={"model": view.model, "at": at, "engine": engine})
        self._domain = choose_domain(own)
        self._grading = MeshGrading(own, self._domain, (), 0.0)
        self._highest_requested = max(view.requested)
        self.weight: Weight = choose_weight(own, 0.0, self._domain.y_max)

    def nodes(self, count: Count) -> Array:
        return self._grading.variances(count)

    def with_truncation(self, domain: Domain) -> Domain:
        """Add the error that this factor's top edge causes, up to its highest requested value."""
        own, others = self._domain.truncation, domain.truncation
        error = np.interp(self._highest_requested, own.variances, own.variance_error)
        return replace(domain, truncation=replace(others, variance_error=others.variance_error + error))


def planes_for(problem: Problem) -> EvenPlanes | GradedPlanes | None:
    if (factor := problem.second_factor) is None:
        return None
    return GradedPlanes(problem, factor.as_variance) if factor.as_variance else EvenPlanes(factor)
