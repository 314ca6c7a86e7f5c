"""The two ways in which a request fails."""


class InputError(ValueError):
    """The request is wrong. The command exits with status 2."""


class SolveError(RuntimeError):
    """The request is valid but the computation failed. The command exits with status 1."""
