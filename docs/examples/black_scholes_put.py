"""The American put of Black and Scholes: u_t = sigma^2/2 u_xx + (r - sigma^2/2) u_x - r u, where u > psi.

Here x is the log of the spot, and t the time that is left.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from vi_heston.obstacle import ObstacleProblem, solve_parabolic

strike, maturity, rate, sigma = 100.0, 1.0, 0.05, 0.2

comm = MPI.COMM_WORLD
domain = mesh.create_interval(comm, 1000, np.log(strike) + np.array([-1.25, 1.25]))
space = fem.functionspace(domain, ("Lagrange", 1))
payoff = fem.Function(space)
payoff.interpolate(lambda x: np.maximum(strike - np.exp(x[0]), 0))
ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[0] - np.log(strike)), 1.25))

u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
form = (sigma**2 / 2 * u.dx(0) * v.dx(0) - (rate - sigma**2 / 2) * u.dx(0) * v + rate * u * v) * ufl.dx
problem = ObstacleProblem(space, form, payoff, bcs=[fem.dirichletbc(payoff, ends)])
# The payoff's kink calls for short steps at first.
solution = solve_parabolic(problem, payoff, maturity * np.linspace(0, 1, 201) ** 2)

spots = np.exp(space.tabulate_dof_coordinates()[:, 0])
price = comm.allreduce(solution.u.x.array[np.isclose(spots, strike)].max(initial=0), MPI.MAX)
is_exercised = (solution.contact.x.array > 0) & (spots < strike)
boundary = comm.allreduce(spots[is_exercised].max(initial=0), MPI.MAX)
if comm.rank == 0:
    print(f"price at the money {price:.4f}, exercise below {boundary:.1f}")
