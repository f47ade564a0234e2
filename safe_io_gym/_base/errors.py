"""The library's errors and its warning."""


class SafeIOError(Exception):
    """Base of every error that the library raises."""


class DataError(SafeIOError, ValueError):
    """A log, limit, action, file or argument cannot be used as given."""


class EmptySafeSetError(SafeIOError):
    """No state was found from which the limits can be kept."""


class BudgetError(SafeIOError):
    """A safe set could not be computed and verified within its fixed budget."""


class UnsafeStateError(SafeIOError):
    """The plant is outside the safe set, and the shield was told to raise or cannot recover."""


class SafeIOWarning(UserWarning):
    """Something weakens the guarantee: a gap in a log, a prediction error past its bound."""
