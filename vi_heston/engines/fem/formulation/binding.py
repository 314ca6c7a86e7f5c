"""The compiled forms on one DOLFINx mesh, and the numbers that their symbols stand for."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.compiler import compiled
from vi_heston.engines.fem.formulation.generator import Form, FormData
from vi_heston.engines.fem.formulation.symbols import CONSTANTS, Element, symbols


class BoundForms:
    def __init__(self, mesh: Any, element: Element) -> None:
        self.element, self._symbols = element, symbols(element)
        self.space = fem.functionspace(mesh, self._symbols.element)
        self.weight = fem.Function(fem.functionspace(mesh, self._symbols.weight_element))
        self._generator = [fem.Function(self.space) for _ in self._symbols.generator]
        self._constants = fem.Constant(mesh, np.zeros(CONSTANTS))
        self._forms: dict[Form, Any] = {}

    def __getitem__(self, form: Form) -> Any:
        if form not in self._forms:
            s, space = self._symbols, self.space
            coefficients = {s.weight: self.weight, **dict(zip(s.generator, self._generator, strict=True))}
            self._forms[form] = fem.create_form(
                compiled(form, self.element),
                [space, space],
                space.mesh,
                {},
                coefficients,
                {s.constants: self._constants},
            )
        return self._forms[form]

    def set(self, data: FormData, nodes: Array) -> None:
        """`nodes` are the coordinates of the space's unknowns. The weight's values are the mesh's to set."""
        weight = data.weight
        self._constants.value[:] = (
            data.carry,
            data.reaction,
            weight.beta,
            weight.gamma,
            weight.mu,
            *data.extras,
        )
        for function, values in zip(self._generator, data.generator(*nodes.T), strict=True):
            function.x.array[:] = values
