"""A membrane over a ball: -Laplace(u) >= 0 and u >= psi on (-2, 2)^2, and one of the two is an equality.

The ball is psi = sqrt(1 - r^2). The membrane touches it up to a radius a, and is -A log(r / 2) beyond.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq

from vi_heston.obstacle import ObstacleProblem, refine_along_free_boundary, solve_stationary

comm = MPI.COMM_WORLD
# Value and slope match at r = a.
a = brentq(lambda r: r**2 * (1 - np.log(r / 2)) - 1, 0.1, 1)
A = a**2 / np.sqrt(1 - a**2)


def solve(domain, degree):
    """The solution, its errors in L2 and H1, and the area on which the contact set is wrong."""
    space = fem.functionspace(domain, ("Lagrange", degree))
    x = ufl.SpatialCoordinate(domain)
    r2 = ufl.dot(x, x)
    # Beyond r^2 = 0.9 the ball goes on as a paraboloid, so that psi is defined everywhere.
    psi = ufl.conditional(r2 < 0.9, ufl.sqrt(1 - ufl.min_value(r2, 0.9)), (1.1 - r2) / (2 * np.sqrt(0.1)))
    exact = ufl.conditional(r2 < a**2, psi, -A / 2 * ufl.ln(ufl.max_value(r2, a**2) / 4))

    edge_values = fem.Function(space)
    edge_values.interpolate(fem.Expression(exact, space.element.interpolation_points))
    edge = fem.locate_dofs_geometrical(space, lambda p: np.isclose(np.abs(p).max(axis=0), 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    solution = solve_stationary(ObstacleProblem(space, form, psi, bcs=[fem.dirichletbc(edge_values, edge)]))

    def integral(integrand):
        return comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=8))))

    error = solution.u - exact
    misplaced = abs(ufl.conditional(solution.contact > 0.5, 1, 0) - ufl.conditional(r2 < a**2, 1, 0))
    return solution, [integral(error**2) ** 0.5, integral(ufl.grad(error) ** 2) ** 0.5, integral(misplaced)]


def square(cells):
    return mesh.create_rectangle(comm, [[-2, -2], [2, 2]], [cells, cells])


def report(label, numbers, style):
    if comm.rank == 0:
        print(f"{label:<44}", *(f"{number:{style}}" for number in numbers))


report("", ["L2", "H1", "contact"], ">9")
for degree in (1, 2):
    sizes, errors = [], []
    for cells in (16, 32, 64, 128):
        solution, error = solve(square(cells // degree), degree)
        sizes.append(solution.stats["unknowns"])
        errors.append(error)
        report(f"degree {degree}, uniform, {sizes[-1]} unknowns", error, "9.2e")
    slopes, offsets = np.polyfit(np.log(sizes), np.log(errors), 1)
    report(f"degree {degree}, observed orders in h", -2 * slopes, "9.2f")

    solution, error = solve(square(64 // degree), degree)
    for _ in range(2):
        solution, error = solve(refine_along_free_boundary(solution.contact), degree)
    size = solution.stats["unknowns"]
    report(f"degree {degree}, refined, {size} unknowns", error, "9.2e")
    report(f"degree {degree}, gain at equal unknowns", np.exp(offsets) * size**slopes / error, "9.2f")
