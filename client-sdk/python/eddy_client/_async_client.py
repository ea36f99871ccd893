"""The client for asyncio. It has the calls of the blocking one, and a test keeps them alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ._async_streams import AsyncResponses, AsyncStream, AsyncSubscription
from ._base import DEFAULT_BROKER, BaseClient, check_retraction, files_of, latest_of, start
from ._items import ConnectionEvent, File, Item, Job, Retracted, file_of
from ._loop import finish
from ._types import (
    Attributes,
    Body,
    ConnectOptions,
    Duration,
    GroupOptions,
    OnGap,
    OnProgress,
    Path,
    RequestOptions,
    StoreOptions,
    SubscribeOptions,
)

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack


async def connect_async(
    brokers: str | Sequence[str] = DEFAULT_BROKER,
    *,
    in_background: bool = False,
    **options: Unpack[ConnectOptions],
) -> AsyncClient:
    """Connects to the first broker that answers. With `in_background`, it does not wait for one."""
    native, _ = await finish(start(brokers, None, in_background, options))
    return AsyncClient(native)


async def resume_async(
    session: str,
    brokers: str | Sequence[str] = DEFAULT_BROKER,
    *,
    in_background: bool = False,
    **options: Unpack[ConnectOptions],
) -> tuple[AsyncClient, list[AsyncSubscription]]:
    """Goes on with a session from `detach` or `checkpoint`, at any broker of its overlay."""
    native, streams = await finish(start(brokers, session, in_background, options))
    return AsyncClient(native), [AsyncSubscription(stream) for stream in streams]


class AsyncClient(BaseClient):
    """A session with the overlay, which reconnects by itself. Tasks may share it."""

    async def publish(
        self,
        attributes: Attributes,
        body: Body | None = None,
        *,
        ttl: Duration | None = None,
        deadline: Duration | None = None,
    ) -> str:
        """Queues an item, and returns its id. `flush` waits for the broker."""
        return await finish(self._native.publish(attributes, body, ttl, deadline))

    async def flush(self) -> None:
        """Waits until the broker has acknowledged all that was published."""
        await finish(self._native.flush())

    async def call(
        self, attributes: Attributes, body: Body | None = None, *, deadline: Duration | None = None
    ) -> Item:
        """Publishes an item, and returns the first reply to it."""
        return await finish(self._native.call(attributes, body, deadline))

    async def subscribe(
        self, filter: str = "", *, on_gap: OnGap | None = None, **options: Unpack[SubscribeOptions]
    ) -> AsyncSubscription:
        """The matching items that are published from now on."""
        return AsyncSubscription(
            await finish(self._native.subscribe(filter, False, options)), on_gap
        )

    async def history(
        self, filter: str = "", *, on_gap: OnGap | None = None, **options: Unpack[SubscribeOptions]
    ) -> AsyncSubscription:
        """The past items that match, and then the live ones, with no hole or repeat."""
        return AsyncSubscription(
            await finish(self._native.subscribe(filter, True, options)), on_gap
        )

    async def request(
        self, filter: str = "", *, on_gap: OnGap | None = None, **options: Unpack[RequestOptions]
    ) -> AsyncResponses:
        """The matching items that stores and caches hold."""
        return AsyncResponses(await finish(self._native.request(filter, options)), on_gap)

    async def join_group(
        self,
        name: str,
        filter: str = "",
        *,
        history: bool = False,
        on_gap: OnGap | None = None,
        **options: Unpack[GroupOptions],
    ) -> AsyncStream[Job]:
        """This member's share of a group's jobs. With `history`, a new group begins in the past."""
        return AsyncStream(
            await finish(self._native.join_group(filter, name, history, options)), on_gap
        )

    async def hints(self, filter: str, *, wait: Duration = 2) -> list[str]:
        """Likely slips in a filter, from its text and a sample of items."""
        return await finish(self._native.hints(filter, wait))

    async def retract(self, filter: str) -> Retracted:
        """Removes the matching items from every broker, for good."""
        return Retracted(*await finish(self._native.retract(check_retraction(filter))))

    async def add_store(self, filter: str = "", **options: Unpack[StoreOptions]) -> None:
        """Has the client's broker keep the matching items."""
        await finish(self._native.add_store(filter, options))

    async def remove_store(self, filter: str, *, latest_by: str | None = None) -> None:
        """Removes a store from the client's broker, and deletes its items."""
        await finish(self._native.remove_store(filter, latest_by))

    async def put(
        self,
        path: Path,
        attributes: Attributes | None = None,
        *,
        name: str | None = None,
        on_progress: OnProgress | None = None,
    ) -> File:
        """Puts a large file into the overlay."""
        return file_of(await finish(self._native.put(path, name, attributes or {}, on_progress)))

    async def files(self, filter: str = "", *, on_gap: OnGap | None = None) -> list[File]:
        """The files whose attributes match."""
        return files_of(await finish(self._native.files(filter)), on_gap)

    async def file(self, name: str, *, on_gap: OnGap | None = None) -> File:
        """The latest file with a name, or the file with a hash."""
        return latest_of(files_of(await finish(self._native.files_named(name)), on_gap), name)

    async def download(
        self, file: File, path: Path, *, on_progress: OnProgress | None = None
    ) -> int:
        """Saves a file, going on from any earlier try. Returns how many bytes it has fetched."""
        return await finish(file._file.save(self._native, path, on_progress))

    def read(self, file: File, start: int = 0, end: int | None = None) -> AsyncStream[bytes]:
        """A file's bytes, or a range of them, a block at a time."""
        return AsyncStream(file._file.read(self._native, start, end))

    async def remove_file(self, file: File) -> str | None:
        """Removes a file. Returns why some brokers may still have it, if any may."""
        return await finish(file._file.remove(self._native))

    async def groups(self) -> list[dict[str, Any]]:
        """The overlay's groups, as `eddy groups --json` prints them."""
        return await finish(self._native.groups())

    async def failed_jobs(self, group: str) -> list[Item]:
        """The jobs of a group that have used up their attempts."""
        return await finish(self._native.failed_jobs(group))

    async def retry_failed_jobs(self, group: str) -> int:
        """Gives a group's failed jobs out again, and returns how many they are."""
        return await finish(self._native.retry_failed_jobs(group))

    async def discard_failed_jobs(self, group: str) -> int:
        """Drops a group's failed jobs, and returns how many they were."""
        return await finish(self._native.discard_failed_jobs(group))

    async def remove_group(self, group: str) -> int:
        """Removes a group, and returns how many of its jobs were not done."""
        return await finish(self._native.remove_group(group))

    async def status(self) -> dict[str, Any]:
        """The broker's status, as `eddy status --json` prints it."""
        return await finish(self._native.status())

    async def demand(self) -> list[dict[str, Any]]:
        """The filters that the broker's clients have lately requested."""
        return await finish(self._native.demand())

    async def clients(self) -> list[dict[str, Any]]:
        """The broker's other clients, as `eddy clients --json` prints them."""
        return await finish(self._native.clients())

    async def backup(self, path: Path) -> int:
        """Saves a backup of the broker's data folder, and returns its size."""
        return await finish(self._native.backup(path))

    async def kick(self, name: str) -> int:
        """Ends the broker's clients with a name or an id, and returns how many they were."""
        return await finish(self._native.kick(name))

    async def forget(self, broker: str, *, holes_only: bool = False) -> None:
        """Says that a broker will not come back, or only that the items which stores lack won't."""
        await finish(self._native.forget(broker, holes_only))

    async def ping(self) -> float:
        """The seconds of a round trip to the broker."""
        return await finish(self._native.ping())

    def events(self) -> AsyncStream[ConnectionEvent]:
        """The changes in the client's connection, from now on."""
        return AsyncStream(self._native.events())

    async def move_to(self, address: str) -> None:
        """Moves to another broker, with nothing lost or repeated."""
        await finish(self._native.move_to(address))

    async def detach(self) -> str:
        """Leaves the session with the broker, and returns it as text. Keep that secret."""
        self._last_flush.detach()
        return await finish(self._native.detach())

    async def close(self) -> None:
        """Flushes, and ends the session."""
        self._last_flush.detach()
        await finish(self._native.close())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
