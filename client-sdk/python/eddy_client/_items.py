"""What arrives: items, jobs, files' entries, and news of the connection."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from . import _native
from ._loop import finish
from ._types import Attributes, Body, Duration


class Item(dict[str, Any]):
    """An item that has arrived. It is the dict of its attributes, and its pickle is a plain one."""

    __slots__ = ("_delivery",)
    _delivery: _native.Delivery

    @property
    def id(self) -> str:
        return self._delivery.id()

    @property
    def body(self) -> bytes:
        return self._delivery.body()

    @property
    def published(self) -> datetime:
        """When it was published, by the publisher's clock."""
        return self._delivery.published()

    @property
    def deadline(self) -> datetime | None:
        return self._delivery.deadline()

    @property
    def ttl(self) -> timedelta | None:
        return self._delivery.ttl()

    @property
    def source(self) -> str:
        """Where it came from, such as "live", "cache" or "store"."""
        return self._delivery.source()

    @property
    def hops(self) -> int:
        return self._delivery.hops()

    @property
    def is_call(self) -> bool:
        return self._delivery.is_call()

    def reply(self, attributes: Attributes, body: Body | None = None) -> str:
        """Publishes the reply to a call."""
        return self._delivery.reply(attributes, body).wait()

    async def reply_async(self, attributes: Attributes, body: Body | None = None) -> str:
        """As `reply`, for asyncio."""
        return await finish(self._delivery.reply(attributes, body))

    def __bool__(self) -> bool:
        """True even with no attributes, so that `if item:` skips none."""
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Job(Item):
    """An item that is leased to this member of a group. None of its calls waits.

    A `with` block acknowledges it, or retries it if the block raises. One that is dropped with no
    verdict is retried too.
    """

    __slots__ = ("_job",)
    _job: _native.Job

    @property
    def attempt(self) -> int:
        """How many times the job has been given out, counting this one."""
        return self._job.attempt

    def ack(self) -> None:
        """Says that the job is done."""
        self._job.ack()

    def retry(self, after: Duration | None = None) -> None:
        """Says that this attempt has failed."""
        self._job.retry(after)

    def extend(self) -> None:
        """Starts the job's lease anew."""
        self._job.extend()

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.ack()
        else:
            self.retry()


@dataclass(frozen=True)
class File:
    """A large file in the overlay."""

    name: str
    size: int
    hash: str
    put_at: datetime
    provider: str
    provided: bool
    attributes: dict[str, Any]
    _file: _native.File = field(repr=False, compare=False)


def file_of(native: _native.File) -> File:
    entry = native.describe()
    put_at = datetime.fromisoformat(entry.pop("put_at").replace("Z", "+00:00"))
    return File(**entry, put_at=put_at, _file=native)


class Retracted(NamedTuple):
    """The brokers at which a retraction has yet to take effect."""

    out_of_reach: list[str]
    unconfirmed: list[str]


class ConnectionEvent(NamedTuple):
    """A change in a client's connection. Its kind is such as "Connected" or "Disconnected"."""

    kind: str
    message: str
