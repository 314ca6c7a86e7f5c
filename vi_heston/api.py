"""The public names."""

from vi_heston.engines import solve
from vi_heston.errors import InputError, SolveError
from vi_heston.problem import At, Barrier, Engine, Jumps, Model, Option, Problem, ShortRate
from vi_heston.results import Point, Result

__all__ = [
    *("At", "Barrier", "Engine", "Jumps", "Model", "Option", "Problem", "ShortRate"),
    *("InputError", "SolveError", "Point", "Result", "solve"),
]
