"""Streams that block."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Generic, TypeVar

from . import _native
from ._base import BaseResponses, BaseStream
from ._items import Item
from ._types import OnGap
from .errors import GapError

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")


class Stream(BaseStream, Generic[T]):
    """An iterator that waits for what comes next. Closing or dropping it ends it."""

    _native: _native.Stream[T]

    def next(self, timeout: float | None = None) -> T | None:
        """The next one, or `None` at the end. After `timeout` seconds it raises `TimedOutError`."""
        return self._next(False, timeout)

    def close(self) -> None:
        self._native.close().wait()

    def _next(self, past_only: bool, timeout: float | None) -> T | None:
        while True:
            try:
                return self._native.next(past_only).wait(timeout)
            except GapError as gap:
                self._report(gap)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            arrival = self._native.try_next()
        except GapError as gap:
            arrival = None
            self._report(gap)
        if arrival is None and (arrival := self._next(False, None)) is None:
            raise StopIteration
        return arrival

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Subscription(Stream[Item]):
    """The items that match a filter."""

    def __init__(self, native: _native.Stream[Item], on_gap: OnGap | None = None) -> None:
        super().__init__(native, on_gap)
        self.filter = native.filter

    def past(self) -> Iterator[Item]:
        """The rest of the history. The subscription then goes on with live items."""
        while (item := self._next(True, None)) is not None:
            yield item

    def set_filter(self, filter: str) -> None:
        """Changes the filter. No item that matches both is lost or repeated."""
        self._native.set_filter(filter).wait()
        self.filter = filter


class Responses(Stream[Item], BaseResponses):
    """The answer to a request. An incomplete one ends with a gap."""
