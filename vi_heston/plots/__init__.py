"""This package draws figures for papers. Each function draws on given axes or new ones, and returns them."""

from vi_heston.plots.contact import smooth_fit
from vi_heston.plots.exercise import boundary_curves, boundary_over_rate, boundary_surface
from vi_heston.plots.market import smiles
from vi_heston.plots.solution import convergence, greeks, mesh
from vi_heston.plots.studies import sweep_curves

__all__ = [
    "boundary_curves",
    "boundary_over_rate",
    "boundary_surface",
    "convergence",
    "greeks",
    "mesh",
    "smiles",
    "smooth_fit",
    "sweep_curves",
]
