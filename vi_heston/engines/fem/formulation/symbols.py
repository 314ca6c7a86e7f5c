"""The forms' symbols in UFL. Every parameter is a constant or a coefficient, so that each form compiles once."""

from functools import cache
from typing import NamedTuple

import basix.ufl
import ufl

from vi_heston.arrays import Array
from vi_heston.engines.fem.formulation.vocabulary import (
    Expression,
    Symbols,
    coefficient_names,
    constant_names,
)


class Element(NamedTuple):
    """A Lagrange element."""

    cell: str = "quadrilateral"
    degree: int = 1

    @property
    def dimension(self) -> int:
        return 3 if self.cell == "hexahedron" else 2

    @property
    def integrand_degree(self) -> int:
        return 2 * self.degree + 1

    def quadrature(self) -> tuple[Array, Array]:
        """Return points at which the weight can be given so that the forms' polynomials are integrated exactly."""
        return basix.make_quadrature(basix.CellType[self.cell], 2 * self.integrand_degree)


class UflSymbols(Symbols):
    """The symbols on an abstract mesh, whose coordinates are the spot over the strike and the factors."""

    def __init__(self, element: Element) -> None:
        points, weights = element.quadrature()
        self.coordinate_element = basix.ufl.element("Lagrange", element.cell, 1, shape=(element.dimension,))
        self.element = basix.ufl.element("Lagrange", element.cell, element.degree)
        self.weight_element = basix.ufl.quadrature_element(
            element.cell, points=points, weights=weights, scheme="custom"
        )
        self.mesh = ufl.Mesh(self.coordinate_element)
        space = ufl.FunctionSpace(self.mesh, self.element)
        coordinates = list(ufl.SpatialCoordinate(self.mesh))
        self._spot = coordinates[0]
        self.weight = ufl.Coefficient(ufl.FunctionSpace(self.mesh, self.weight_element))
        self.coefficients = {name: ufl.Coefficient(space) for name in coefficient_names(element.dimension)}
        names = constant_names(element.dimension)
        self.constants = ufl.Constant(self.mesh, shape=(len(names),))
        named = {
            "u": ufl.TrialFunction(space),
            "v": ufl.TestFunction(space),
            "sign_x": ufl.conditional(ufl.lt(self._spot, 1), -1, 1),
        }
        super().__init__(
            named | self.coefficients | dict(zip(names, self.constants, strict=True)), coordinates
        )

    def d(self, axis: int, f: Expression) -> Expression:
        return f.dx(axis) if axis else self._spot * f.dx(0)

    def integral(self, integrand: Expression) -> Expression:
        return integrand * self.weight * ufl.dx(self.mesh)


symbols = cache(UflSymbols)
