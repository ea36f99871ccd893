"""Awaiting the native operations."""

import asyncio
import itertools
from typing import TYPE_CHECKING, TypeVar
from weakref import WeakKeyDictionary

from . import _native

if TYPE_CHECKING:
    from ._native import Operation

T = TypeVar("T")

# A task whose calls never have to wait lets other tasks run after this many.
CALLS_PER_TURN = 256

_calls = itertools.count(1)
_loops: "WeakKeyDictionary[asyncio.AbstractEventLoop, Waiters]" = WeakKeyDictionary()


class Waiters:
    """The operations that wait in one event loop, by their keys."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.wakeups = _native.Wakeups()
        self.futures: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self.wakeups.fileno(), self.wake)

    def wake(self) -> None:
        for key in self.wakeups.take():
            if (future := self.futures.get(key)) and not future.done():
                future.set_result(None)


async def take_turns() -> None:
    if next(_calls) % CALLS_PER_TURN == 0:
        await asyncio.sleep(0)


async def finish(operation: "Operation[T]") -> T:
    """The result of an operation. Cancelling the task cancels it."""
    loop, key = asyncio.get_running_loop(), next(_calls)
    waiters = _loops.get(loop) or _loops.setdefault(loop, Waiters(loop))
    try:
        if key % CALLS_PER_TURN == 0:
            await asyncio.sleep(0)
        while (result := operation.poll(waiters.wakeups, key)) is None:
            waiters.futures[key] = future = loop.create_future()
            await future
        return result[0]
    finally:
        waiters.futures.pop(key, None)
        operation.cancel()
