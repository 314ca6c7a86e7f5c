"""This module draws every figure that a run has the data for."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from vi_heston.analysis.studies.convergence import Convergence
from vi_heston.plots import contact, exercise, solution
from vi_heston.results import Result
from vi_heston.results.boundary import Boundary


def gallery(
    result: Result | None, boundary: Boundary | None, study: Convergence | None
) -> Iterator[tuple[str, str, Figure]]:
    """Yield the name, the caption and the figure of each plot in turn."""
    if result and result.surface:
        yield (
            "greeks",
            f"Price, Greeks and error bar at time {min(result.problem.at.time):g}. "
            "Any band around a Greek is its error, and a gap is where the grid does not resolve it.",
            solution.greeks(result).flat[0].figure,
        )
        yield (
            "mesh",
            "The mesh near the requested points (red). Nodes in the exercise region are shaded.",
            solution.mesh(result).figure,
        )
    if boundary and boundary.regions:
        yield (
            "boundary-surface",
            "The exercise boundary over time and variance.",
            exercise.boundary_surface(boundary).figure,
        )
        yield (
            "boundary-curves",
            "The exercise boundary over time. Dots mark the entries, and the band is the error. "
            "Requested variances are bold.",
            exercise.boundary_curves(boundary).figure,
        )
    if boundary and any(cut.regions for cut in boundary.cuts):
        yield (
            "boundary-rates",
            "The exercise boundary over the short rate.",
            exercise.boundary_over_rate(boundary).figure,
        )
    if boundary and boundary.smooth_fit:
        yield (
            "smooth-fit",
            "Raw nodal values at the boundary. With smooth fit the slope has no jump.",
            contact.smooth_fit(boundary)[0].figure,
        )
    if study:
        yield (
            "convergence",
            "The change that each refinement makes.",
            solution.convergence(study).flat[0].figure,
        )
