"""Obstacle problems on DOLFINx: find u >= psi with (du/dt, v - u) + a(u, v - u) >= L(v - u) for all v >= psi."""

from vi_heston.obstacle.problem import ObstacleProblem
from vi_heston.obstacle.refine import refine_along_free_boundary
from vi_heston.obstacle.solve import Solution, solve_parabolic, solve_stationary

__all__ = ["ObstacleProblem", "Solution", "refine_along_free_boundary", "solve_parabolic", "solve_stationary"]
