"""The compiled forms on one DOLFINx mesh, and the numbers that their symbols stand for."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.compiler import compiled
from vi_heston.engines.fem.formulation.forms import Form
from vi_heston.engines.fem.formulation.symbols import Element, symbols
from vi_heston.engines.fem.formulation.vocabulary import constant_names


class BoundForms:
    """Gives each form on the mesh when it is indexed by that form. The values of `weight` are the mesh's to set."""

    def __init__(self, mesh: Any, element: Element) -> None:
        self.element = element
        self._symbols = symbols(element)
        self.space = fem.functionspace(mesh, self._symbols.element)
        self.weight = fem.Function(fem.functionspace(mesh, self._symbols.weight_element))
        self._coefficients = {name: fem.Function(self.space) for name in self._symbols.coefficients}
        self._constants = fem.Constant(mesh, np.zeros(len(constant_names(element.dimension))))
        self._forms: dict[Form, Any] = {}

    def __getitem__(self, form: Form) -> Any:
        if form not in self._forms:
            s, space = self._symbols, self.space
            functions = {s.coefficients[name]: function for name, function in self._coefficients.items()}
            self._forms[form] = fem.create_form(
                compiled(form, self.element),
                [space, space],
                space.mesh,
                {},
                {s.weight: self.weight, **functions},
                {s.constants: self._constants},
            )
        return self._forms[form]

    def set(self, constants: Mapping[str, float], coefficients: Mapping[str, Array]) -> None:
        """Give the symbols their values. The coefficients are at the space's unknowns, and 0 if they are absent."""
        self._constants.value[:] = [constants[name] for name in constant_names(self.element.dimension)]
        for name, function in self._coefficients.items():
            function.x.array[:] = coefficients.get(name, 0.0)
