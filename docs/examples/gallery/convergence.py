"""Observed orders in the mesh, the time step and the penalty, and the tree's."""

import vi_heston
from vi_heston import plots

study = vi_heston.converge(vi_heston.load("feller-violated"))
plots.convergence(study).flat[0].figure.savefig("convergence.png")
