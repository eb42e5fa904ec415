"""The errors of setreach. Each message names the cause and the remedy."""


class SetReachError(Exception):
    """Base of every error that setreach raises on purpose."""


class DimensionError(SetReachError, ValueError):
    """Shapes or dimensions do not fit together."""


class DataError(SetReachError, ValueError):
    """A value, a log or a file cannot be used as it is."""


class InfeasibleError(SetReachError, ValueError):
    """What was asked for does not exist, or could not be shown to exist."""


class UnboundedError(SetReachError, ValueError):
    """The operation needs a bounded set."""


class InexactError(SetReachError, TypeError):
    """The operation has no exact result for a curved set. The message names an approximation."""


class OutsideDomainError(SetReachError, ValueError):
    """The state lies in none of the controller's sets, so no input is guaranteed."""


class LimitError(SetReachError, RuntimeError):
    """The work would pass a stated limit."""


class SolverError(SetReachError, RuntimeError):
    """No solver gave an answer that passed its check."""
