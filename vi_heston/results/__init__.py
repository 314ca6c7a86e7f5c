"""What engines return, on plain arrays."""

from vi_heston.results.field import Field
from vi_heston.results.points import Point, Values
from vi_heston.results.result import Result
from vi_heston.results.surface import Surface

__all__ = ["Field", "Point", "Result", "Surface", "Values"]
