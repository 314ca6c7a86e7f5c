"""The lifetime of PETSc's objects."""

from contextlib import ExitStack
from typing import Any

type Mat = Any
type Vec = Any


class Resources(ExitStack):
    """Destroys PETSc objects on exit. Left to the garbage collector, they leak over many solves."""

    def keep(self, petsc_object: Any) -> Any:
        """Return the object, which is destroyed when the block ends."""
        self.callback(petsc_object.destroy)
        return petsc_object
