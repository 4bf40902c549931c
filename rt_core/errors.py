"""The errors that a user can act on. Their text says what to change."""

from rt_core.causes.cause import Cause, sentence


class IrlrigError(Exception):
    """Base of every error that the command prints without a traceback."""

    exit_status = 2


class InputError(IrlrigError, ValueError):
    """A bad scenario, log, flag or argument."""


class LinkError(IrlrigError):
    """The link or the rig failed."""

    exit_status = 3


class NoSaddlePoint(InputError):
    """The game has no stabilising solution: gamma is too small, or (A, B) not stabilisable."""


class Unsettled(Exception):
    """The data does not support the next step."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(sentence(cause))
        self.cause = cause


class Unstable(Unsettled):
    """The expert's gain does not stabilise the model."""


class Diverged(Unsettled):
    """An iteration has left its root, so its last iterate means nothing."""
