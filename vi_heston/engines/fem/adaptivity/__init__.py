"""Which grids to solve on, and the error that they leave."""
