"""The errors and warnings of the package."""


class SLODError(Exception):
    """The base of every refusal. Collective calls raise it on every rank."""


class ConvergenceError(SLODError):
    """An iteration did not reach its tolerance."""


class StaleSpaceError(SLODError):
    """The coefficients have changed since the coarse space was built."""


class TooLargeError(SLODError):
    """A job that cannot fit in memory, or in PETSc's integers."""


class NegativeFormError(SLODError):
    """A form whose negative may be sound."""


class SLODWarning(UserWarning):
    """The answer is slow to come or doubtful, and the message says what to do about it."""
