"""A fine grid, shared among ranks: mpirun -n 2 python large_run.py"""

from mpi4py import MPI

import vi_heston
from vi_heston import plots

problem = vi_heston.load("ikonen-toivanen", {"engine.cells": [768, 192], "engine.steps": 48})
boundary = vi_heston.boundary(problem)
if MPI.COMM_WORLD.rank == 0:
    print(boundary.result.stats["unknowns"], "unknowns")
    plots.boundary_surface(boundary).figure.savefig("large_run.png")
