"""This module reads what mpirun or srun has told this process, without starting MPI."""

import os

from vi_heston.errors import InputError

TASK_FARM = "VI_HESTON_TASK_FARM"

# Slurm comes last: an mpirun inside a step inherits the step's count, and its own is the one that holds.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")


def _first_set(names: tuple[str, ...]) -> tuple[str, int]:
    """Return the first of these environment variables that holds a number, and that number, or ("", 0)."""
    numbers = ((name, int(text)) for name in names if (text := os.environ.get(name, "")).isdecimal())
    return next(numbers, ("", 0))


def is_task_farm() -> bool:
    """Return whether the user has said that each process has a job of its own."""
    text = os.environ.get(TASK_FARM, "")
    if text not in ("", "0", "1"):
        raise InputError(f"{TASK_FARM}={text} is not allowed: it must be 0 or 1.")
    return text == "1"


def is_first_process() -> bool:
    return os.environ.get(TASK_FARM) == "1" or _first_set(_RANK_VARIABLES)[1] == 0


def hide_launcher() -> None:
    """Hide the launcher from MPI, which would wait for every other task to start MPI too, and exactly once."""
    for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
        del os.environ[name]


def require_single_process() -> None:
    """Refuse to run if the launcher started several processes. Call this when MPI sees one rank.

    Several unconnected copies would each do all the work, and write the same files.
    """
    name, launched = _first_set(_SIZE_VARIABLES)
    if launched <= 1:
        return
    cure = (
        "srun has not connected them. Use `srun --mpi=pmi2`, or the kind in `srun --mpi=list` that your MPI needs"
        if name.startswith("SLURM")
        else "this mpirun belongs to another MPI library. Use the mpirun that is installed beside vi-heston"
    )
    raise InputError(
        f"the launcher started {launched} processes ({name}), but MPI sees only one: {cure}. "
        f"If each process has a job of its own, set {TASK_FARM}=1."
    )
