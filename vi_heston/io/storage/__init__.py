"""Saved runs, checkpoints, sweeps and batches on disk."""
