"""What can go wrong. Each exception is an `EddyError`."""


class EddyError(Exception):
    """The base of all of Eddy's exceptions."""


class ConnectError(EddyError, ConnectionError):
    """No broker would take the connection."""


class ClosedError(EddyError, ConnectionError):
    """The client has been closed, or has given up reconnecting."""


class FilterError(EddyError, ValueError):
    """The text is not a filter."""


class ItemError(EddyError, ValueError):
    """An item is over the broker's limits, or has a value that cannot be published."""


class InvalidError(EddyError, ValueError):
    """An argument is wrong, or does not go with another."""


class RefusedError(EddyError):
    """The broker would not do it."""


class ForbiddenError(EddyError, PermissionError):
    """It is beyond the user's rights."""


class UnavailableError(EddyError):
    """A file, or some of it, is nowhere within reach."""


class LocalFileError(EddyError, OSError):
    """A file or an outbox on this machine cannot be read or written."""


class NoSubscriberError(EddyError):
    """Nobody within reach subscribes to a call."""


class TimedOutError(EddyError, TimeoutError):
    """No reply or item came in time."""


class GapError(EddyError):
    """Items may be missing here. The stream goes on, so it may be read further."""
