"""The public obstacle solver, on problems whose solutions are known."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from vi_heston import InputError, SolveError
from vi_heston.obstacle import ObstacleProblem, refine_along_free_boundary, solve_parabolic, solve_stationary

# With psi = 0, u = (x - EDGE)+^2 solves -u'' + 2 = multiplier, which is 2 where x < EDGE.
EDGE = 0.37
DOMAINS = {
    "interval": lambda n: mesh.create_unit_interval(MPI.COMM_SELF, n),
    "triangle": lambda n: mesh.create_unit_square(MPI.COMM_SELF, n, n),
    "quadrilateral": lambda n: mesh.create_unit_square(MPI.COMM_SELF, n, 3, mesh.CellType.quadrilateral),
    "tetrahedron": lambda n: mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, 3 / n, 3 / n]], [n, 3, 3]),
    "hexahedron": lambda n: mesh.create_unit_cube(MPI.COMM_SELF, n, 2, 2, mesh.CellType.hexahedron),
}


def parts(domain, degree=1):
    space = fem.functionspace(domain, ("Lagrange", degree))
    x = space.tabulate_dof_coordinates()[:, 0]
    return space, ufl.TrialFunction(space), ufl.TestFunction(space), x


def membrane(domain, degree=1, size=1.0):
    space, u, v, x = parts(domain, degree)
    top = fem.dirichletbc(size * (1 - EDGE) ** 2, np.flatnonzero(np.isclose(x, 1)).astype(np.int32), space)
    form, source = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(domain, -2 * size) * v * ufl.dx
    return ObstacleProblem(space, form, 0, source=source, bcs=[top]), x


@pytest.mark.parametrize("method", ["penalty", "vi"])
@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        *((cell, 1) for cell in DOMAINS),
        ("interval", 4),
        ("triangle", 2),
        ("quadrilateral", 2),
        ("tetrahedron", 2),
    ],
)
def test_any_cell_and_degree(cell, degree, method):
    problem, x = membrane(DOMAINS[cell](24), degree)
    solution = solve_stationary(problem, method=method)
    assert np.abs(solution.u.x.array - np.maximum(x - EDGE, 0) ** 2).max() < 2 / 24**2
    is_clear = np.abs(x - EDGE) > 1.5 / 24
    assert (solution.contact.x.array == (x < EDGE))[is_clear].all()
    force = fem.assemble_scalar(fem.form(solution.multiplier * ufl.dx))
    assert force == pytest.approx(
        2 * EDGE * np.prod(problem.space.mesh.geometry.x.max(axis=0)[: problem.space.mesh.topology.dim]),
        rel=0.015,
    )
    assert 0 <= solution.stats["violation"] <= 1e-10


@pytest.mark.parametrize(("cell", "degree"), [("interval", 1), ("quadrilateral", 2), ("triangle", 2)])
def test_the_multiplier_is_the_force_at_each_point(cell, degree):
    problem, x = membrane(DOMAINS[cell](32), degree)
    multiplier = solve_stationary(problem).multiplier.x.array
    assert multiplier[x < EDGE - 0.25] == pytest.approx(2, abs=0.01)
    assert multiplier[(x > EDGE + 0.25) & (x < 1)] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("size", [1e-14, 1e14])
def test_the_units_do_not_matter(size):
    plain, scaled = (solve_stationary(membrane(DOMAINS["interval"](200), size=s)[0]) for s in (1.0, size))
    assert scaled.u.x.array / size == pytest.approx(plain.u.x.array, abs=1e-9)


def test_the_penalty_is_violated_by_epsilon_times_the_force():
    solution = solve_stationary(membrane(DOMAINS["interval"](200))[0], penalty=1e-4)
    assert (solution.stats["violation"], solution.stats["penalty"]) == (pytest.approx(2e-4, rel=1e-3), 1e-4)


@pytest.mark.parametrize("method", ["penalty", "vi"])
@pytest.mark.parametrize("stiffness", [1.0, 1e-12])
@pytest.mark.parametrize("level", [ufl.as_ufl(0.0), lambda x: -0.25], ids=["at the start", "below it"])
def test_a_membrane_that_lies_flat_on_the_obstacle(level, stiffness, method):
    space, u, v, x = parts(DOMAINS["interval"](64))
    height, ends = (
        level(x) if callable(level) and level != 0 else 0.0,
        np.flatnonzero(np.isin(x.round(9), [0, 1])),
    )
    bcs = [fem.dirichletbc(height, ends.astype(np.int32), space)]
    form = fem.Constant(space.mesh, stiffness) * u.dx(0) * v.dx(0) * ufl.dx
    solution = solve_stationary(
        ObstacleProblem(space, form, level, source=-8 * v * ufl.dx, bcs=bcs), method=method
    )
    assert np.delete(solution.multiplier.x.array, ends) == pytest.approx(8)
    assert solution.contact.x.array.sum() == 63
    assert height == 0 or solution.stats["violation"] <= 1e-10


def test_a_guess_saves_iterations_and_petsc_options_choose_the_solver():
    problem, _ = membrane(DOMAINS["triangle"](40))
    first = solve_stationary(problem)
    with pytest.warns(UserWarning, match="did not use -ksp_typo"):
        again = solve_stationary(problem, guess=first.u, petsc_options="-pc_type ilu -ksp_typo 1")
    assert again.stats["newton_iterations"] <= 2 < first.stats["newton_iterations"]
    assert again.u.x.array == pytest.approx(first.u.x.array, abs=1e-8)


def test_without_boundary_values_only_the_obstacle_can_hold_the_solution():
    space, u, v, _ = parts(DOMAINS["interval"](50))

    def solve(load):
        source = fem.Constant(space.mesh, load) * v * ufl.dx
        return solve_stationary(ObstacleProblem(space, u.dx(0) * v.dx(0) * ufl.dx, -3, source=source))

    assert solve(-1.0).u.x.array == pytest.approx(-3)
    with pytest.raises(SolveError):
        solve(1.0)


def moving_front(cells, steps, scheme, by_update=False):
    """u = psi + (x - b)+^2 with b = 0.6 - 0.3 t^2, under a weight and a diffusion that both vary in time."""
    space, u, v, nodes = parts(DOMAINS["interval"](cells))
    time, (x,) = fem.Constant(space.mesh, 0.0), ufl.SpatialCoordinate(space.mesh)
    weight, diffusion, psi = ufl.exp(-30 * x * (1 + time)), 0.1 * (1 + time), ufl.sin(3 * time)
    gap = ufl.max_value(x - 0.6 + 0.3 * time**2, 0)
    source = 3 * ufl.cos(3 * time) + 1.2 * time * gap - 2 * diffusion
    top = fem.Constant(space.mesh, 0.0)

    def update(now):
        time.value, top.value = now, np.sin(3 * now) + (0.4 + 0.3 * now**2) ** 2

    if by_update:
        varying = {
            "update": update,
            "bcs": [fem.dirichletbc(top, np.flatnonzero(np.isclose(nodes, 1)).astype(np.int32), space)],
        }
    flux = 0 if by_update else diffusion * 2 * gap * v * weight * ufl.ds
    problem = ObstacleProblem(
        space,
        diffusion * u.dx(0) * (v * weight).dx(0) * ufl.dx(degree=6),
        psi + 0 * x,
        source=source * v * weight * ufl.dx(degree=6) + flux,
        mass=u * v * weight * ufl.dx(degree=6),
        **(varying if by_update else {"time": time}),
    )
    errors = []

    def monitor(solution):
        exact = np.sin(3 * solution.time) + np.maximum(nodes - 0.6 + 0.3 * solution.time**2, 0) ** 2
        errors.append(np.abs(solution.u.x.array - exact).max())

    times = np.linspace(0, 1, steps + 1) ** 1.3
    last = solve_parabolic(
        problem, lambda p: np.maximum(p[0] - 0.6, 0) ** 2, times, scheme=scheme, monitor=monitor
    )
    assert (len(errors), last.stats["steps"], last.time) == (steps, steps, 1)
    return max(errors), last, nodes


@pytest.mark.parametrize("by_update", [False, True], ids=["time", "update"])
@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("euler", 1)])
def test_orders_in_time_with_forms_that_vary(scheme, order, by_update):
    errors = [moving_front(2000, steps, scheme, by_update)[0] for steps in (40, 80, 160)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(order, abs=0.15)
    assert errors[-1] < {1: 2e-2, 2: 5e-4}[order]


def test_the_parabolic_contact_set_and_multiplier():
    _, last, x = moving_front(400, 200, "bdf2")
    assert x[last.contact.x.array > 0].max() == pytest.approx(0.3, abs=0.01)
    assert last.multiplier.x.array[x < 0.28] == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_refinement_follows_the_free_boundary(cell):
    problem, x = membrane(DOMAINS[cell](16))
    finer = refine_along_free_boundary(solve_stationary(problem).contact, layers=0)
    new = np.setdiff1d(finer.geometry.x[:, 0].round(9), x.round(9))
    assert np.abs(new - EDGE).min() < 1 / 16 < 0.3 > np.abs(new - EDGE).max()


def test_bad_input_is_refused_with_the_cause():
    good, _ = membrane(DOMAINS["quadrilateral"](4))
    space, form, other = good.space, good.form, membrane(DOMAINS["triangle"](4))[0]
    attempts = {
        "scalar Lagrange": lambda: ObstacleProblem(
            fem.functionspace(space.mesh, ("Lagrange", 1, (2,))), form, 0
        ),
        "form must be .* bilinear": lambda: ObstacleProblem(space, good.source, 0),
        "source must be .* linear": lambda: ObstacleProblem(space, form, 0, source=other.source),
        "bcs must be": lambda: ObstacleProblem(space, form, 0, bcs=other.bcs),
        "above the boundary values": lambda: solve_stationary(ObstacleProblem(space, form, 1, bcs=good.bcs)),
        "obstacle is NaN": lambda: solve_stationary(ObstacleProblem(space, form, np.nan, bcs=good.bcs)),
        "obstacle must be": lambda: solve_stationary(ObstacleProblem(space, form, "0", bcs=good.bcs)),
        "another mesh": lambda: solve_stationary(good, guess=fem.Function(other.space)),
        "mass form is not positive": lambda: solve_stationary(ObstacleProblem(space, form, 0, mass=-form)),
        "method": lambda: solve_stationary(good, method="exact"),
        "times": lambda: solve_parabolic(good, 0, [1, 0]),
        "scheme": lambda: solve_parabolic(good, 0, [0, 1], scheme="rk4"),
        "not quadrilateral": lambda: refine_along_free_boundary(solve_stationary(good).contact),
    }
    for cause, attempt in attempts.items():
        with pytest.raises(InputError, match=cause):
            attempt()
