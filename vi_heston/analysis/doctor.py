"""This module checks the installation: each engine prices an option whose value is known."""

import os
import platform
import shutil
import sys
import sysconfig
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from vi_heston.engines import importing, solve
from vi_heston.errors import InputError
from vi_heston.parallel import Comm, memory_room, world
from vi_heston.problem import Problem
from vi_heston.version import VERSION

# This is one of Alan Lewis's reference prices for Heston's model.
_KNOWN_PRICE = 16.070154917028834
_KNOWN_PROBLEM = {
    "model": {"rate": 0.01, "dividend": 0.02, "kappa": 4, "theta": 0.25, "sigma": 1, "rho": -0.5},
    "option": {"type": "call", "exercise": "european", "strike": 100, "maturity": 1},
    "at": {"spot": 100, "variance": 0.04},
}


@dataclass(frozen=True)
class Finding:
    """A finding is the outcome of one check of the installation."""

    name: str
    ok: bool
    detail: str


def versions() -> dict[str, str]:
    """Return the versions of this package and of the libraries that its numbers depend on."""
    found = {"vi-heston": VERSION, "python": platform.python_version()}
    for name in ("numpy", "scipy", "numba", "mpi4py", "petsc4py", "dolfinx"):
        try:
            found[name] = getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def _compiler() -> tuple[bool, str]:
    command = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not (path := shutil.which(command)):
        return False, f"{command} was not found; install a C compiler, such as gcc"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return False, "Python.h was not found; install Python's development headers"
    return True, path


def _mpi(comm: Comm) -> tuple[bool, str]:
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    detail = f"{vendor} {'.'.join(map(str, version))}, {comm.size} rank{'s' * (comm.size > 1)}"
    own, found = Path(sys.executable).with_name("mpirun"), shutil.which("mpirun")
    if own.exists() and not (found and own.samefile(found)):
        detail += f"; launch with {own}, which is not the mpirun on PATH"
    return True, detail


def _petsc() -> tuple[bool, str]:
    """Check PETSc by loading the engine, which refuses a PETSc with the wrong kind of number."""
    with importing("fem"):
        from vi_heston.obstacle import operator  # noqa: F401
        from vi_heston.obstacle.linear import parallel_lu_packages
    if packages := parallel_lu_packages():
        return True, f"real, double precision; parallel LU by {' or '.join(packages)}"
    return (
        True,
        "real, double precision; no MUMPS or SuperLU_DIST, so a direct solve is repeated on each rank",
    )


def _engine(name: str, comm: Comm, **settings: str) -> tuple[bool, str]:
    point = solve(
        Problem.from_dict({**_KNOWN_PROBLEM, "engine": {"name": name, **settings}}), comm=comm
    ).points[0]
    miss = abs(point.price - _KNOWN_PRICE)
    error = point.error or 0.0
    return miss <= 3 * error + 1e-9, f"a known price is off by {miss:.1e}, with an error bar of {error:.1e}"


def doctor(*, comm: Comm | None = None) -> tuple[Finding, ...]:
    """Check the compiler, MPI, PETSc and each engine. Each finding has a `name`, `ok` and `detail`.

    Args:
        comm: An mpi4py communicator, by default all ranks. Each of its ranks must call this, and gets the whole
            answer.

    Example:
        ```python
        print([finding for finding in vi_heston.doctor() if not finding.ok])
        ```
    """
    try:
        ranks = world() if comm is None else comm
    except InputError as error:
        return Finding("C compiler", *_compiler()), Finding("MPI", False, str(error))
    checks: dict[str, Callable[[], tuple[bool, str]]] = {
        "C compiler": _compiler,
        "MPI": lambda: _mpi(ranks),
        "PETSc": _petsc,
        "memory": lambda: (True, str(memory_room(ranks))),
    }
    for name in ("fourier", "fem", "tree", "mc"):
        checks[f"engine {name}"] = lambda name=name: _engine(name, ranks)  # type: ignore[misc]
    # Options of PETSc take the engine off its stencils, and so make DOLFINx compile the forms.
    checks["DOLFINx"] = lambda: _engine("fem", ranks, petsc_options="-ksp_type gmres")
    findings = []
    for name, check in checks.items():
        try:
            findings.append(Finding(name, *check()))
        except (ImportError, InputError, OSError, RuntimeError) as error:
            findings.append(Finding(name, False, str(error).removesuffix(" Run `vi-heston doctor`.")))
    return tuple(findings)
