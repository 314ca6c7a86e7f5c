"""This module assembles matrices and vectors from forms, on a mesh that DOLFINx distributes."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem, la

from vi_heston.arrays import Array
from vi_heston.obstacle.matrices import Rows


def owned(function: Any) -> Array:
    """Return a view of a function's values at the nodes that this rank owns."""
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def as_function(space: Any, values: Array, name: str = "f") -> Any:
    """Return the function with these values at the owned nodes. Every rank has to call this."""
    function = fem.Function(space, name=name)
    owned(function)[:] = values
    function.x.scatter_forward()
    return function


def summed_over_ranks(space: Any, values: Array) -> Array:
    """Return the sum of all ranks' values at each node, ghosts included."""
    vector = fem.Function(space).x
    vector.array[:] = values
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def load_vector(form: Any) -> Array:
    """Assemble a linear form, and return its entries at the owned nodes."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local]


class MatrixAssembler:
    """This assembles compiled bilinear forms repeatedly, on the union of their sparsity patterns."""

    def __init__(self, forms: Sequence[Any]) -> None:
        self._forms = forms
        pattern = fem.create_sparsity_pattern(forms[0])
        for form in forms[1:]:
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        self._matrix = matrix = la.matrix_csr(pattern)
        self._starts = matrix.indptr[: matrix.index_map(0).size_local + 1].copy()
        columns = matrix.index_map(1).local_to_global(matrix.indices[: self._starts[-1]])
        # PETSc takes rows fastest with their columns in order.
        self._order = np.lexsort(
            (columns, np.repeat(np.arange(len(self._starts) - 1), np.diff(self._starts)))
        )
        self._columns = columns[self._order]

    def _entries(self, form: Any) -> Array:
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, form).scatter_reverse()
        return self._matrix.data[self._order]

    def rows(self) -> Rows:
        """Assemble every form anew, and return this rank's rows."""
        return Rows(self._starts, self._columns, [self._entries(form) for form in self._forms])
