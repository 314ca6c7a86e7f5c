"""The directory of a saved run. It holds a run exactly when it holds `run.json`, which arrives last."""

import json
import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from vi_heston.errors import InputError
from vi_heston.problem import Problem

FORMAT = 1
MANIFEST = "run.json"
# All that a run or its report may write. Other files in the directory are never touched.
ENTRIES = (
    *("surface.npz", "boundary.npz", "paraview", "figures", "report.html"),
    *("prices.csv", "boundary.csv", "smooth_fit.csv", "checks.csv", "convergence.csv", "comparison.csv"),
)
_OUR_FILES = re.compile(
    r"(greeks|mesh|boundary-(surface|curves)|smooth-fit|convergence)\.pdf|solution\.pvd|time\d+(_rank\d+\.vtu|\.pvtu)"
)
_STAGING = ".saving-"


def read_manifest(directory: Path) -> dict[str, Any]:
    path = directory / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{directory} holds no saved run: it has no {MANIFEST}. `price --out DIR` saves one."
        )
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: it is not the description of a run ({error}).") from None
    if version != FORMAT:
        raise InputError(
            f"{path} has format {version!r}, and this vi-heston reads format {FORMAT}. Upgrade vi-heston."
        )
    return dict(manifest)


def holds_run_of(directory: Path, problem: Problem, kind: str) -> bool:
    """Whether it holds this command's run of this problem, or what a kill left of saving one."""
    if not (directory / MANIFEST).exists():
        return any(directory.glob(f"{_STAGING}*"))
    with suppress(InputError):
        manifest = read_manifest(directory)
        return bool((manifest.get("problem"), manifest.get("command")) == (problem.to_dict(), kind))
    return False


def require_room(directory: Path, overwrite: bool) -> None:
    existing = next(path for path in (directory, *directory.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{directory} cannot hold a run: {existing} is not a directory that can be written.")
    taken = [name for name in (MANIFEST, *ENTRIES) if os.path.lexists(directory / name)]
    if taken and MANIFEST not in taken and not any(directory.glob(f"{_STAGING}*")):
        raise InputError(
            f"{directory} holds {taken[0]}, which is not part of a saved run. Choose another directory."
        )
    if taken and not overwrite:
        raise InputError(f"{directory} already holds a run. Choose another directory, or pass --overwrite.")


def stage(directory: Path) -> Path:
    staging = directory / f"{_STAGING}{uuid.uuid4().hex[:12]}"
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{directory} cannot be written: {error.strerror}.") from None
    return staging


def commit(staging: Path, overwrite: bool) -> None:
    """Swap the staged files in. The old run is moved aside, not deleted, until the new one is whole."""
    directory, old = staging.parent, staging / "replaced"
    require_room(directory, overwrite)
    old.mkdir()
    for name in (MANIFEST, *ENTRIES):
        if os.path.lexists(directory / name):
            (directory / name).rename(old / name)
    for name in (*ENTRIES, MANIFEST):
        if (staging / name).exists():
            (staging / name).rename(directory / name)
    for path in (*old.glob("figures/*"), *old.glob("paraview/*")):
        if not _OUR_FILES.fullmatch(path.name):
            (directory / path.parent.name).mkdir(exist_ok=True)
            path.rename(directory / path.parent.name / path.name)
    for leftover in directory.glob(f"{_STAGING}*") if overwrite else [staging]:
        shutil.rmtree(leftover, ignore_errors=True)
