"""The errors and the warning that users meet.

An `InputError` says that the request cannot be served and why; the command line prints its
message and exits with status 2. A `NumericalError` says that a computation could not reach the
accuracy that it promises. A `CopulaWarning` accompanies a result that deserves doubt.
"""

import warnings


class InputError(ValueError):
    """Data, options or a declaration that cannot be used. The message names the cause."""


class NumericalError(ArithmeticError):
    """A computation that failed its own accuracy check."""


class CopulaWarning(UserWarning):
    """A doubtful result, or a change that was made to the input."""


def warn(message: str) -> None:
    """Issue a `CopulaWarning` from the caller's caller."""
    warnings.warn(message, CopulaWarning, stacklevel=3)
