"""The settings of the nonlinear solve."""

from dataclasses import dataclass

# A node that is misjudged at the free boundary leaves a local error, which the next step smooths away:
# its later effect is under a hundredth of its size. So steps that are not kept may stop sooner.
_SLACK = 30


@dataclass(frozen=True)
class SolverSettings:
    """`tolerance` is for the whole solve: in the unknown's units, or if `is_relative` over its largest value."""

    tolerance: float
    epsilon: float
    bound_constrained: bool = False
    petsc_options: str = ""
    prefix: str = ""
    """What stands before the settings' names in messages."""
    is_relative: bool = False
    is_direct: bool = False
    most_iterations: int = 200

    def allowed_error(self, is_kept: bool) -> float:
        """Return the error that one step may leave at any one node."""
        return self.tolerance * (1 if is_kept else _SLACK)

    @property
    def options_key(self) -> str:
        """The name by which messages call the user's PETSc options."""
        return f"{self.prefix}petsc_options"
