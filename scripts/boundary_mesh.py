"""Builds a Gmsh mesh that is refined along a computed exercise boundary. Needs `pip install ".[meshing]"`.

With --study it measures what that gains in the boundary's accuracy for each unknown.
"""

import argparse
import tempfile
from itertools import pairwise
from pathlib import Path

import gmsh
import meshio
import numpy as np
from scipy.spatial import KDTree

import vi_heston
from vi_heston.problem.tails import spread


def write_mesh(boundary: vi_heston.Boundary, path: Path, size: float, follow: bool = True) -> None:
    """Cells are `size` standard deviations wide at the strike, and a quarter of that along the first boundary."""
    problem, field = boundary.problem, boundary.result.surface.fields[0]
    strike, scale = problem.option.strike, max(problem.model.theta, *problem.at.variance)
    width = spread(problem.model, scale, problem.option.maturity)
    # Gmsh makes round cells, so it meshes (x, root of the variance) in units that move the price alike.
    stretch = width / np.sqrt(scale) * 1.5
    (left, right), top = np.log(field.spots[[0, -1]] / strike), stretch * np.sqrt(field.variances[-1])
    if not problem.option.barrier:
        left, right = np.log(np.array(boundary.result.surface.spot_range) / strike).clip(
            -8 * width, 8 * width
        )
    variances = np.linspace(min(problem.at.variance) / 2, min(1.3 * scale, boundary.variances[-1]), 200)
    edges = [
        boundary(boundary.times[0], variances, e, r)
        for r in range(len(boundary.regions))
        for e in ("lower", "upper")
    ]
    curve = [
        (np.log(b / strike), stretch * np.sqrt(y))
        for edge in edges
        for b, y in zip(edge, variances, strict=True)
        if 0 < b < np.inf
    ]
    near = KDTree(curve) if follow and curve else None

    def cell_size(dim: int, tag: int, x: float, z: float, *unused: float) -> float:
        graded = size * np.hypot(width, np.hypot(1.5 * x, 3 * max(z - stretch * np.sqrt(scale), 0)))
        return min(graded, size * (width / 4 + 2 * near.query((x, z))[0])) if near else graded

    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 1)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    shapes = gmsh.model.occ
    cuts = [left, 0.0, right] if left < 0 < right else [left, right]
    halves = [(2, shapes.addRectangle(a, 0, 0, b - a, top)) for a, b in pairwise(cuts)]
    shapes.fragment(halves, [])
    shapes.synchronize()
    gmsh.model.mesh.setSizeCallback(cell_size)
    gmsh.model.mesh.generate(2)
    tags, points, _ = gmsh.model.mesh.getNodes()
    triangles = np.argsort(tags)[
        np.searchsorted(np.sort(tags), gmsh.model.mesh.getElementsByType(2)[1])
    ].reshape(-1, 3)
    gmsh.finalize()
    points = points.reshape(-1, 3)
    points[:, 1] = (points[:, 1] / top) ** 2 * field.variances[-1]
    meshio.write(path, meshio.Mesh(points, [("triangle", triangles)]), file_format="gmsh", binary=False)


def study(fine: vi_heston.Boundary) -> None:
    """The root mean square error along the boundary, between the requested variances."""
    problem = fine.problem
    variances = np.linspace(min(problem.at.variance), max(problem.at.variance), 40)
    truth = fine(fine.times[0], variances)
    print("| mesh | unknowns | boundary error over the strike |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as directory:
        for follow, sizes in ((False, (0.1, 0.05, 0.025)), (True, (0.14, 0.07, 0.035))):
            for size in sizes:
                write_mesh(fine, path := Path(directory, "study.msh"), size, follow)
                found = vi_heston.boundary(
                    problem.replace({"engine.mesh": path, "engine.steps": 96, "engine.tol": 1e-3})
                )
                error = (
                    np.sqrt(np.mean((found(found.times[0], variances) - truth) ** 2)) / problem.option.strike
                )
                kind = "refined along the boundary" if follow else "graded towards the strike"
                print(f"| {kind} | {found.result.stats['unknowns']:,} | {error:.1e} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", help="a problem file or a built-in case")
    parser.add_argument("mesh", nargs="?", type=Path, default=Path("boundary.msh"))
    parser.add_argument(
        "--size", type=float, default=0.1, help="cell size at the strike, in standard deviations"
    )
    parser.add_argument("--study", action="store_true")
    options = parser.parse_args()
    problem = vi_heston.load(options.problem)
    if options.study:
        study(vi_heston.boundary(problem.replace({"engine.tol": 3e-6})))
    elif options.mesh.exists():
        parser.error(f"{options.mesh} exists already")
    else:
        write_mesh(vi_heston.boundary(problem), options.mesh, options.size)


if __name__ == "__main__":
    main()
