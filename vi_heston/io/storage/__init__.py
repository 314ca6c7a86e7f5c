"""This package keeps saved runs, checkpoints, sweeps and batches on disk."""
