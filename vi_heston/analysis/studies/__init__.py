"""This package runs studies of many solves: batches, sweeps, convergence studies and engine comparisons."""
