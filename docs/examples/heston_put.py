"""The thesis's problem, from the equation to the form to the solve. It agrees with `vi_heston.solve`.

With x = log(spot / strike), y the variance and t the time that is left, the price u >= psi obeys
u_t - L u + r u >= 0, with equality where u > psi, and

    L u = y/2 (u_xx + 2 rho sigma u_xy + sigma^2 u_yy) + (r - y/2) u_x + kappa (theta - y) u_y.

Under the weight m = y^(beta - 1) exp(-mu y), with beta = 2 kappa theta / sigma^2 and mu = 2 kappa / sigma^2,
sigma^2/2 y u_yy + kappa (theta - y) u_y is (sigma^2/2 y m u_y)_y / m. So integration by parts leaves no drift
in y and no term on y = 0, where the problem needs no boundary condition.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh

import vi_heston
from vi_heston.obstacle import ObstacleProblem, solve_parabolic

case = vi_heston.load("ikonen-toivanen")
model, strike, maturity = case.model, case.option.strike, case.option.maturity
r, kappa, theta, sigma, rho = model.rate, model.kappa, model.theta, model.sigma, model.rho
beta, mu = 2 * kappa * theta / sigma**2, 2 * kappa / sigma**2

# A rectangle whose lines gather at the strike and at y = 0.
comm = MPI.COMM_WORLD
domain = mesh.create_rectangle(comm, [[-1, 0], [1, 1]], [96, 32], mesh.CellType.quadrilateral)
nodes = domain.geometry.x
nodes[:, 0], nodes[:, 1] = 1.5 * np.sinh(3 * nodes[:, 0]) / np.sinh(3), 1.5 * nodes[:, 1] ** 2
space = fem.functionspace(domain, ("Lagrange", 1))

# The forms. The mixed derivative is integrated by parts in x.
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
_, y = ufl.SpatialCoordinate(domain)
(u_x, u_y), (v_x, v_y) = ufl.grad(u), ufl.grad(v)
m, dx = y ** (beta - 1) * ufl.exp(-mu * y), ufl.dx(degree=6)
diffusion = y / 2 * (u_x * v_x + 2 * rho * sigma * u_y * v_x + sigma**2 * u_y * v_y)
form = (diffusion - (r - y / 2) * u_x * v + r * u * v) * m * dx

# Far from the strike the price is the payoff. On the top edge u_y = 0 holds by itself.
psi = fem.Function(space)
psi.interpolate(lambda p: strike * np.maximum(1 - np.exp(p[0]), 0))
sides = fem.locate_dofs_geometrical(space, lambda p: np.isclose(np.abs(p[0]), 1.5))
problem = ObstacleProblem(space, form, psi, mass=u * v * m * dx, bcs=[fem.dirichletbc(psi, sides)])
solution = solve_parabolic(problem, psi, maturity * np.linspace(0, 1, 41) ** 2)

tree = geometry.bb_tree(domain, 2, padding=1e-9)
for point in vi_heston.solve(case).points:
    where = np.array([[np.log(point.spot / strike), point.variance, 0]])
    cells = geometry.compute_collisions_points(tree, where).array
    found = [solution.u.eval(where, cells[:1])[0]] if len(cells) else []
    price = comm.allreduce(found)[0]
    if comm.rank == 0:
        print(
            f"spot {point.spot:2g}, variance {point.variance:<6g}: {price:.4f} here, {point.price:.4f} by solve"
        )
