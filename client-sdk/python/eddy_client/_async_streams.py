"""Streams for asyncio."""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Generic, TypeVar

from . import _native
from ._base import BaseResponses, BaseStream
from ._items import Item
from ._loop import finish, take_turns
from ._types import OnGap
from .errors import GapError

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")


class AsyncStream(BaseStream, Generic[T]):
    """An asynchronous iterator. Closing or dropping it ends it. A cancelled wait loses nothing."""

    _native: _native.Stream[T]

    async def next(self) -> T | None:
        """The next one, or `None` at the end."""
        return await self._next(False)

    async def close(self) -> None:
        await finish(self._native.close())

    async def _next(self, past_only: bool) -> T | None:
        while True:
            try:
                return await finish(self._native.next(past_only))
            except GapError as gap:
                self._report(gap)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        await take_turns()
        try:
            arrival = self._native.try_next()
        except GapError as gap:
            arrival = None
            self._report(gap)
        if arrival is None and (arrival := await self._next(False)) is None:
            raise StopAsyncIteration
        return arrival

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class AsyncSubscription(AsyncStream[Item]):
    """The items that match a filter."""

    def __init__(self, native: _native.Stream[Item], on_gap: OnGap | None = None) -> None:
        super().__init__(native, on_gap)
        self.filter = native.filter

    async def past(self) -> AsyncIterator[Item]:
        """The rest of the history. The subscription then goes on with live items."""
        while (item := await self._next(True)) is not None:
            yield item

    async def set_filter(self, filter: str) -> None:
        """Changes the filter. No item that matches both is lost or repeated."""
        await finish(self._native.set_filter(filter))
        self.filter = filter


class AsyncResponses(AsyncStream[Item], BaseResponses):
    """The answer to a request. An incomplete one ends with a gap."""
