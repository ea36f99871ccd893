"""What the blocking classes and those for asyncio have in common, none of which waits."""

import os
import warnings
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from . import _native
from ._items import File, file_of
from ._types import OnGap
from .errors import EddyError, GapError, InvalidError, UnavailableError

if TYPE_CHECKING:
    from ._native import Operation

DEFAULT_BROKER = "127.0.0.1:7440"

# How long a client that was never closed may delay the end of the program.
LAST_FLUSH_SECONDS = 5


def start(
    brokers: str | Sequence[str], session: str | None, in_background: bool, options: Any
) -> "Operation[tuple[_native.Client, list[_native.Stream[Any]]]]":
    addresses = [brokers] if isinstance(brokers, str) else list(brokers)
    return _native.connect(addresses, session, in_background, options)


class BaseClient:
    def __init__(self, native: _native.Client) -> None:
        self._native = native
        self._last_flush = weakref.finalize(self, flush_last, native, os.getpid())

    @property
    def broker_name(self) -> str:
        """The name of the broker that the client is at, or was last at."""
        return self._native.broker_name()

    @property
    def is_connected(self) -> bool:
        return self._native.is_connected()

    @property
    def out_of_reach(self) -> list[str]:
        """The brokers that the client's broker cannot reach, and expects back."""
        return self._native.out_of_reach()

    @property
    def acknowledged(self) -> int:
        """How many of the client's items a broker has acknowledged."""
        return self._native.acknowledged()

    @property
    def waiting_in_outbox(self) -> int:
        return self._native.waiting_in_outbox()

    def checkpoint(self) -> str:
        """The session as it stands, to resume from if the program should crash."""
        return self._native.checkpoint()


def flush_last(native: _native.Client, process: int) -> None:
    """Sends what a client that was never closed has queued. What is in an outbox is safe there."""
    if os.getpid() == process and (native.is_connected() or not native.waiting_in_outbox()):
        try:
            native.flush().wait(LAST_FLUSH_SECONDS)
        except EddyError as error:
            message = f"a client was never closed, and may have lost items: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)


class BaseStream:
    def __init__(self, native: "_native.Stream[Any]", on_gap: OnGap | None = None) -> None:
        self._native = native
        #: Is called with each gap. Without it, a gap is raised.
        self.on_gap = on_gap

    def _report(self, gap: GapError) -> None:
        if self.on_gap is None:
            raise gap
        self.on_gap(gap)


class BaseResponses(BaseStream):
    @property
    def cursor(self) -> str | None:
        """In an ordered answer, the place after the last item read. Give it as `after`."""
        return self._native.describe()["cursor"]

    @property
    def is_complete(self) -> bool:
        """Whether the answer has been read to its end, and lacks nothing."""
        return self._native.describe()["is_complete"]

    @property
    def out_of_reach(self) -> list[str]:
        """The brokers that were out of reach when the answer ended."""
        return self._native.describe()["out_of_reach"]


def files_of(found: tuple[list[_native.File], str | None], on_gap: OnGap | None) -> list[File]:
    natives, lack = found
    if lack is not None:
        gap = GapError(f"files may be missing: {lack}")
        if on_gap is None:
            raise gap
        on_gap(gap)
    return [file_of(native) for native in natives]


def latest_of(files: list[File], name: str) -> File:
    if not files:
        raise UnavailableError(f"there is no file {name!r}")
    return max(files, key=lambda file: file.put_at)


def check_retraction(filter: str) -> str:
    if not filter.strip():
        raise InvalidError("the filter is empty; to retract every item, give TRUE")
    return filter
