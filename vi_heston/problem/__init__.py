"""This package describes what is priced, in frozen and validated tables. It holds no solvers."""

from vi_heston.problem.engine import Engine
from vi_heston.problem.generator import StochasticVolatility
from vi_heston.problem.heston import Model
from vi_heston.problem.jumps import Jumps
from vi_heston.problem.option import Barrier, Option
from vi_heston.problem.points import At
from vi_heston.problem.problem import Problem
from vi_heston.problem.short_rate import ShortRate
from vi_heston.problem.two_factors import TwoFactorModel

__all__ = [
    "At",
    "Barrier",
    "Engine",
    "Jumps",
    "Model",
    "Option",
    "Problem",
    "ShortRate",
    "StochasticVolatility",
    "TwoFactorModel",
]
