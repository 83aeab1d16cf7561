"""The errors and warnings of the package."""

from pathlib import Path

#: A warning points at the first caller outside this folder.
PACKAGE = str(Path(__file__).parent / "_")


class SLODError(Exception):
    """This is the base of all errors of the package. Collective calls raise it on every rank."""


class ConvergenceError(SLODError):
    """An iteration did not reach its tolerance."""


class StaleSpaceError(SLODError):
    """The coefficients have changed since the coarse space was built."""


class TooLargeError(SLODError):
    """A job does not fit in memory, or its sizes overflow PETSc's integers."""


class NegativeFormError(SLODError):
    """The form is negative on most cells, so the caller may try again with ``-a``."""


class IndefiniteError(SLODError):
    """The form is not positive definite as a whole."""


class SLODWarning(UserWarning):
    """A computation is slow, or its result may be inaccurate. The message says what to do."""
