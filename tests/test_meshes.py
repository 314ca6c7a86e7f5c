"""Users' Gmsh meshes."""

import meshio
import numpy as np
import pytest
from launch import ROOT, command_json
from references import entries, problem_of
from scipy.special import gamma, gammainc

import vi_heston
from vi_heston.engines.fem import forms
from vi_heston.engines.fem.assembly import assemble, form_parameters
from vi_heston.engines.fem.mesh_file import read_mesh
from vi_heston.engines.fem.mesh_share import split_mesh
from vi_heston.engines.fem.weight import Weight

CASE = entries("heston_american")["ikonen-toivanen"]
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


def test_two_ranks_agree(tmp_path):
    arguments = ("price", "ikonen-toivanen", "--set", f"engine.mesh={EXAMPLES[0]}", "--set", "tol=1e-3")
    one, two = (command_json(*arguments, "--out", tmp_path / str(n), ranks=n)["points"] for n in (1, 2))
    assert [point["price"] for point in two] == pytest.approx([point["price"] for point in one], abs=1e-6)
    pieces = [meshio.read(path) for path in (tmp_path / "2" / "paraview").glob("time0_*.vtu")]
    assert sum(len(piece.cells[0]) for piece in pieces) == len(read_mesh(str(EXAMPLES[0])).cells)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.parametrize("beta", [0.04, 1.5])
def test_the_singular_weight_is_integrated(path, beta):
    mesh, weight = read_mesh(str(path)), Weight(beta, 0, 2)
    (band,) = split_mesh(mesh, np.array([0, len(mesh.nodes)]), False)
    rows = assemble(
        band.patches(weight), [forms.h_product], form_parameters(problem_of(CASE).model, weight, 0)
    )
    assert rows.entries[0].sum() == pytest.approx(3.2 * gamma(beta) * gammainc(beta, 2.8) / 2**beta, rel=1e-5)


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
