"""What the forms are written in. Every parameter is a constant or a coefficient, so that each form compiles once."""

from functools import cache
from typing import Any, NamedTuple

import basix.ufl
import ufl

from vi_heston.arrays import Array

type Expression = Any

CONSTANTS = 8
"""The five that `Symbols` names, and three `extras` for forms other than the solver's."""


class Element(NamedTuple):
    cell: str = "quadrilateral"
    degree: int = 1

    @property
    def integrand_degree(self) -> int:
        return 2 * self.degree + 1

    def quadrature(self) -> tuple[Array, Array]:
        """Points at which the weight can be given so that the forms' polynomials are integrated exactly."""
        return basix.make_quadrature(basix.CellType[self.cell], 2 * self.integrand_degree)


class Symbols:
    def __init__(self, element: Element) -> None:
        points, weights = element.quadrature()
        self.coordinate_element = basix.ufl.element("Lagrange", element.cell, 1, shape=(2,))
        self.element = basix.ufl.element("Lagrange", element.cell, element.degree)
        self.weight_element = basix.ufl.quadrature_element(
            element.cell, points=points, weights=weights, scheme="custom"
        )
        self.mesh = mesh = ufl.Mesh(self.coordinate_element)
        space = ufl.FunctionSpace(mesh, self.element)
        self.u, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.spot, self.y = ufl.SpatialCoordinate(mesh)
        self.sign_x = ufl.conditional(ufl.lt(self.spot, 1), -1, 1)
        self.weight = ufl.Coefficient(ufl.FunctionSpace(mesh, self.weight_element))
        self.generator = self.b, self.a_xx, self.a_xy, self.a_yy_over_y = [
            ufl.Coefficient(space) for _ in range(4)
        ]
        self.constants = ufl.Constant(mesh, shape=(CONSTANTS,))
        self.carry, self.reaction, self.beta, self.gamma, self.mu, *self.extras = self.constants

    def d_x(self, f: Expression) -> Expression:
        return self.spot * f.dx(0)

    def d_y(self, f: Expression) -> Expression:
        return f.dx(1)

    def integral(self, integrand: Expression) -> Expression:
        return integrand * self.weight * ufl.dx(self.mesh)


symbols = cache(Symbols)
