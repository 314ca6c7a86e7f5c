"""The three orders of a grid's axes.

| order | from the slowest index to the fastest |
| --- | --- |
| the model's, in which axes are numbered and listed | spot, variance, second factor |
| the solver's arrays | spot, second factor, variance |
| stored arrays, which are the solver's transposed | variance, second factor, spot |
"""

from collections.abc import Sequence

from vi_heston.arrays import Array


def array_axis(axis: int, dimension: int) -> int:
    """Return where a model's axis stands in the solver's arrays."""
    return -axis % dimension


def reordered[T](by_axis: Sequence[T]) -> list[T]:
    """Take a list from the model's order to the solver's, or back."""
    return [by_axis[0], *by_axis[:0:-1]]


def spread(values: Array, axis: int, dimension: int) -> Array:
    """Shape the values along one axis so that they broadcast against the solver's arrays."""
    shape = [1] * dimension
    shape[array_axis(axis, dimension)] = -1
    return values.reshape(shape)
