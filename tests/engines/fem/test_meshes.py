"""Users' Gmsh meshes."""

import pickle

import meshio
import numpy as np
import pytest
from launch import ROOT, command_json, python
from references import entries, problem_of
from scipy.special import gamma, gammainc

import vi_heston
from vi_heston.engines.fem.formulation import forms
from vi_heston.engines.fem.formulation.generator import Generator
from vi_heston.engines.fem.formulation.weight import Weight
from vi_heston.engines.fem.mesh.general import MeshPart
from vi_heston.engines.fem.mesh.gmsh_file import read_mesh
from vi_heston.engines.fem.mesh.user_mesh import distributed_mesh
from vi_heston.parallel import alone

CASE = entries("heston_american")["ikonen-toivanen"]
GMSH_FILES = ROOT / "tests" / "gmsh_files"
EXAMPLES = [ROOT / "meshes" / name for name in ("triangles.msh", "quadrilaterals.msh")]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_prices_boundary_and_checks(path, tmp_path):
    verification = vi_heston.verify(problem_of(CASE, mesh=path, tol=1e-4, max_unknowns=8000))
    boundary = verification.boundary
    assert verification.failures == ()
    for point, reference in zip(boundary.result.points, CASE["points"], strict=True):
        assert abs(point.price - reference["price"]) <= point.error + CASE["uncertainty"] <= 3e-3
    for interval, reference in zip(boundary.intervals, CASE["boundary"], strict=False):
        assert abs(interval.upper - reference["spot"]) <= interval.error
        assert (interval.lower, interval.upper) == (0, pytest.approx(reference["spot"], abs=0.15))
    vi_heston.save(verification, tmp_path)
    assert vi_heston.load_run(tmp_path).result.at(9.5, 0.1) == boundary.result.at(9.5, 0.1)


@pytest.mark.parametrize(("path", "degree"), list(zip(EXAMPLES, (1, 2), strict=True)), ids=["1", "2"])
def test_two_ranks_agree(tmp_path, path, degree):
    arguments = (
        "price",
        "ikonen-toivanen",
        "--set",
        f"engine.mesh={path}",
        "--set",
        "tol=1e-3",
        "--set",
        f"engine.degree={degree}",
    )
    one, two = (command_json(*arguments, "--out", tmp_path / str(n), ranks=n)["points"] for n in (1, 2))
    assert [point["price"] for point in two] == pytest.approx([point["price"] for point in one], abs=1e-6)
    pieces = [meshio.read(path) for path in (tmp_path / "2" / "paraview").glob("time0_*.vtu")]
    assert sum(len(piece.cells[0]) for piece in pieces) == degree**2 * len(read_mesh(str(path)).cells)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.parametrize("beta", [0.04, 1.5])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_singular_weight_is_integrated(path, beta, degree):
    problem, weight = problem_of(CASE, mesh=path), Weight(beta, 0, 2)
    part = MeshPart(distributed_mesh(problem, alone())[0], degree)
    rows = part.assemble([forms.h_product], Generator(problem.model, 1, weight), 0)
    assert rows.entries[0].sum() == pytest.approx(3.2 * gamma(beta) * gammainc(beta, 2.8) / 2**beta, rel=1e-5)


def misses(result, case=CASE):
    return np.abs(
        [point.price - known["price"] for point, known in zip(result.points, case["points"], strict=True)]
    )


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_degree_two_is_more_accurate(path):
    first, second = (
        vi_heston.solve(problem_of(CASE, mesh=path, degree=d, steps=48, tol=1e-4)) for d in (1, 2)
    )
    assert misses(second).max() < min(misses(first).max() / 3, 2e-4)
    assert (misses(second) <= [point.error + CASE["uncertainty"] for point in second.points]).all()


def test_refinement_finds_the_boundary_with_few_more_nodes():
    def miss(refinements):
        settings = {"mesh": EXAMPLES[0], "degree": 2, "refinements": refinements, "steps": 64, "tol": 1e-3}
        found = vi_heston.boundary(problem_of(CASE, **settings))
        gaps = [i.upper - known["spot"] for i, known in zip(found.intervals, CASE["boundary"], strict=False)]
        assert all(abs(gap) <= i.error for gap, i in zip(gaps, found.intervals, strict=False))
        return np.abs(gaps).max(), found.result.stats["unknowns"]

    (plain, nodes), (refined, more_nodes) = miss(0), miss(2)
    assert (refined < plain / 2, more_nodes < 4 * nodes) == (True, True), (plain, refined, nodes, more_nodes)


def test_quadrilaterals_are_halved_to_be_refined():
    result = vi_heston.solve(problem_of(CASE, mesh=EXAMPLES[1], refinements=1, tol=1e-4))
    first, second = (mesh["unknowns"] for mesh in result.stats["meshes"])
    assert first == len(read_mesh(str(EXAMPLES[1])).nodes) < second < 2 * first
    assert misses(result).max() < 3e-3


def test_refinement_finds_a_bermudan_boundary_too():
    dates = {"option.exercise": "bermudan", "option.exercise_times": [0.1, 0.2], "at.time": 0.1}
    result = vi_heston.solve(problem_of(CASE, mesh=EXAMPLES[0], refinements=1, tol=1e-3).replace(dates))
    first, second = (mesh["unknowns"] for mesh in result.stats["meshes"])
    assert first < second < 2 * first


def test_settings_that_have_nothing_to_act_on_say_so():
    with pytest.raises(vi_heston.InputError, match=r"engine\.degree = 2 .* engine\.mesh"):
        problem_of(CASE, degree=2)
    european = problem_of(CASE, mesh=EXAMPLES[0], refinements=1, tol=1e-3).replace(
        {"option.exercise": "european"}
    )
    assert "no exercise boundary" in vi_heston.solve(european).warnings[0]


@pytest.mark.parametrize("name", ["save-all", "partitioned", "partitioned-binary"])
def test_what_gmsh_writes_is_read(name):
    plain, other = (read_mesh(str(GMSH_FILES / f"{stem}.msh")) for stem in ("plain", name))
    centres = [np.sort(mesh.nodes[mesh.cells].mean(axis=1) @ [1, np.pi]) for mesh in (plain, other)]
    assert centres[1] == pytest.approx(centres[0], abs=1e-12)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_solution_is_a_function_on_a_distributed_mesh(ranks):
    code = f"""
import numpy as np, vi_heston
for engine in ({{}}, {{"engine.mesh": "{EXAMPLES[0]}", "engine.degree": 2}}):
    result = vi_heston.solve(vi_heston.load("ikonen-toivanen", {{"tol": 1e-4, "at.time": [0, 0.1]}} | engine))
    price = vi_heston.to_function(result, 0.1)
    spots, variances, _ = price.function_space.tabulate_dof_coordinates().T
    nodes = price.function_space.dofmap.index_map
    assert nodes.size_global == result.stats["unknowns"] and nodes.size_local <= 1.1 * nodes.size_global / {ranks}
    near = (np.abs(spots - 10) < 3) & (variances > 0.05) & (variances < 0.3)
    expected = result.surface.evaluate(spots[near], variances[near], 0.1).price
    assert price.function_space.mesh.comm.allreduce(near.sum()) > 100
    assert np.abs(price.x.array[near] - expected).max(initial=0) < 2e-3
"""
    done = python("-c", code, ranks=ranks)
    assert done.returncode == 0, done.stderr


def test_a_result_on_a_mesh_can_be_pickled_and_other_engines_give_no_function():
    result = vi_heston.solve(problem_of(CASE, mesh=EXAMPLES[0], tol=1e-3))
    assert vi_heston.to_function(pickle.loads(pickle.dumps(result))).x.array.max() > 7
    with pytest.raises(vi_heston.InputError, match='Use engine "fem"'):
        vi_heston.to_function(vi_heston.solve(problem_of(CASE, name="tree", tol=1e-2)))


def altered(tmp_path, points=lambda p: p, cells=lambda c: [("triangle", c)]):
    mesh = meshio.read(EXAMPLES[0])
    path = tmp_path / "altered.msh"
    meshio.write(
        path,
        meshio.Mesh(points(mesh.points), cells(mesh.cells_dict["triangle"])),
        file_format="gmsh22",
        binary=False,
    )
    return path


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"points": lambda p: p * [0.1, 1, 1]}, "does not cover at.spot = 8"),
        ({"points": lambda p: p * [1, 0.1, 1]}, "does not cover at.variance = 0.25"),
        ({"points": lambda p: p + np.array([0, 0.01, 0])}, "must start at 0"),
        ({"points": lambda p: p * [100, 1, 1]}, "x must be log"),
        ({"cells": lambda c: [("triangle", c[1:])]}, "without holes"),
        ({"cells": lambda c: [("line", c[:, :2])]}, "no triangles or quadrilaterals"),
        ({"cells": lambda c: [("triangle6", np.hstack([c, c]))]}, "first-order"),
    ],
)
def test_an_unfit_mesh_is_refused_with_the_cause(tmp_path, change, cause):
    with pytest.raises(vi_heston.InputError, match=cause):
        vi_heston.solve(problem_of(CASE, mesh=altered(tmp_path, **change)))


@pytest.mark.parametrize(
    "content", [b"", b"\x89PNG\r\n", EXAMPLES[0].read_bytes()[:20000]], ids=["empty", "binary", "cut"]
)
def test_an_unreadable_mesh_is_refused(tmp_path, content):
    (tmp_path / "bad.msh").write_bytes(content)
    with pytest.raises(vi_heston.InputError, match=r"bad\.msh"):
        vi_heston.solve(problem_of(CASE, mesh=tmp_path / "bad.msh"))
