"""What is worked out from solves: boundaries, theorem checks, convergence, comparisons, sweeps."""
