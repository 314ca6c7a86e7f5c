"""Many solves: batches, sweeps, convergence and the comparison of engines."""
