"""The client whose calls block."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ._base import DEFAULT_BROKER, BaseClient, check_retraction, files_of, latest_of, start
from ._items import ConnectionEvent, File, Item, Job, Retracted, file_of
from ._streams import Responses, Stream, Subscription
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


def connect(
    brokers: str | Sequence[str] = DEFAULT_BROKER,
    *,
    in_background: bool = False,
    **options: Unpack[ConnectOptions],
) -> Client:
    """Connects to the first broker that answers. With `in_background`, it does not wait for one."""
    native, _ = start(brokers, None, in_background, options).wait()
    return Client(native)


def resume(
    session: str,
    brokers: str | Sequence[str] = DEFAULT_BROKER,
    *,
    in_background: bool = False,
    **options: Unpack[ConnectOptions],
) -> tuple[Client, list[Subscription]]:
    """Goes on with a session from `detach` or `checkpoint`, at any broker of its overlay."""
    native, streams = start(brokers, session, in_background, options).wait()
    return Client(native), [Subscription(stream) for stream in streams]


class Client(BaseClient):
    """A session with the overlay, which reconnects by itself. Threads may share it."""

    def publish(
        self,
        attributes: Attributes,
        body: Body | None = None,
        *,
        ttl: Duration | None = None,
        deadline: Duration | None = None,
    ) -> str:
        """Queues an item, and returns its id. `flush` waits for the broker."""
        return self._native.publish(attributes, body, ttl, deadline).wait()

    def flush(self) -> None:
        """Waits until the broker has acknowledged all that was published."""
        self._native.flush().wait()

    def call(
        self, attributes: Attributes, body: Body | None = None, *, deadline: Duration | None = None
    ) -> Item:
        """Publishes an item, and returns the first reply to it."""
        return self._native.call(attributes, body, deadline).wait()

    def subscribe(
        self, filter: str = "", *, on_gap: OnGap | None = None, **options: Unpack[SubscribeOptions]
    ) -> Subscription:
        """The matching items that are published from now on."""
        return Subscription(self._native.subscribe(filter, False, options).wait(), on_gap)

    def history(
        self, filter: str = "", *, on_gap: OnGap | None = None, **options: Unpack[SubscribeOptions]
    ) -> Subscription:
        """The past items that match, and then the live ones, with no hole or repeat."""
        return Subscription(self._native.subscribe(filter, True, options).wait(), on_gap)

    def request(
        self, filter: str = "", *, on_gap: OnGap | None = None, **options: Unpack[RequestOptions]
    ) -> Responses:
        """The matching items that stores and caches hold."""
        return Responses(self._native.request(filter, options).wait(), on_gap)

    def join_group(
        self,
        name: str,
        filter: str = "",
        *,
        history: bool = False,
        on_gap: OnGap | None = None,
        **options: Unpack[GroupOptions],
    ) -> Stream[Job]:
        """This member's share of a group's jobs. With `history`, a new group begins in the past."""
        return Stream(self._native.join_group(filter, name, history, options).wait(), on_gap)

    def hints(self, filter: str, *, wait: Duration = 2) -> list[str]:
        """Likely slips in a filter, from its text and a sample of items."""
        return self._native.hints(filter, wait).wait()

    def retract(self, filter: str) -> Retracted:
        """Removes the matching items from every broker, for good."""
        return Retracted(*self._native.retract(check_retraction(filter)).wait())

    def add_store(self, filter: str = "", **options: Unpack[StoreOptions]) -> None:
        """Has the client's broker keep the matching items."""
        self._native.add_store(filter, options).wait()

    def remove_store(self, filter: str, *, latest_by: str | None = None) -> None:
        """Removes a store from the client's broker, and deletes its items."""
        self._native.remove_store(filter, latest_by).wait()

    def put(
        self,
        path: Path,
        attributes: Attributes | None = None,
        *,
        name: str | None = None,
        on_progress: OnProgress | None = None,
    ) -> File:
        """Puts a large file into the overlay."""
        return file_of(self._native.put(path, name, attributes or {}, on_progress).wait())

    def files(self, filter: str = "", *, on_gap: OnGap | None = None) -> list[File]:
        """The files whose attributes match."""
        return files_of(self._native.files(filter).wait(), on_gap)

    def file(self, name: str, *, on_gap: OnGap | None = None) -> File:
        """The latest file with a name, or the file with a hash."""
        return latest_of(files_of(self._native.files_named(name).wait(), on_gap), name)

    def download(self, file: File, path: Path, *, on_progress: OnProgress | None = None) -> int:
        """Saves a file, going on from any earlier try. Returns how many bytes it has fetched."""
        return file._file.save(self._native, path, on_progress).wait()

    def read(self, file: File, start: int = 0, end: int | None = None) -> Stream[bytes]:
        """A file's bytes, or a range of them, a block at a time."""
        return Stream(file._file.read(self._native, start, end))

    def remove_file(self, file: File) -> str | None:
        """Removes a file. Returns why some brokers may still have it, if any may."""
        return file._file.remove(self._native).wait()

    def groups(self) -> list[dict[str, Any]]:
        """The overlay's groups, as `eddy groups --json` prints them."""
        return self._native.groups().wait()

    def failed_jobs(self, group: str) -> list[Item]:
        """The jobs of a group that have used up their attempts."""
        return self._native.failed_jobs(group).wait()

    def retry_failed_jobs(self, group: str) -> int:
        """Gives a group's failed jobs out again, and returns how many they are."""
        return self._native.retry_failed_jobs(group).wait()

    def discard_failed_jobs(self, group: str) -> int:
        """Drops a group's failed jobs, and returns how many they were."""
        return self._native.discard_failed_jobs(group).wait()

    def remove_group(self, group: str) -> int:
        """Removes a group, and returns how many of its jobs were not done."""
        return self._native.remove_group(group).wait()

    def status(self) -> dict[str, Any]:
        """The broker's status, as `eddy status --json` prints it."""
        return self._native.status().wait()

    def demand(self) -> list[dict[str, Any]]:
        """The filters that the broker's clients have lately requested."""
        return self._native.demand().wait()

    def clients(self) -> list[dict[str, Any]]:
        """The broker's other clients, as `eddy clients --json` prints them."""
        return self._native.clients().wait()

    def backup(self, path: Path) -> int:
        """Saves a backup of the broker's data folder, and returns its size."""
        return self._native.backup(path).wait()

    def kick(self, name: str) -> int:
        """Ends the broker's clients with a name or an id, and returns how many they were."""
        return self._native.kick(name).wait()

    def forget(self, broker: str, *, holes_only: bool = False) -> None:
        """Says that a broker will not come back, or only that the items which stores lack won't."""
        self._native.forget(broker, holes_only).wait()

    def ping(self) -> float:
        """The seconds of a round trip to the broker."""
        return self._native.ping().wait()

    def events(self) -> Stream[ConnectionEvent]:
        """The changes in the client's connection, from now on."""
        return Stream(self._native.events())

    def move_to(self, address: str) -> None:
        """Moves to another broker, with nothing lost or repeated."""
        self._native.move_to(address).wait()

    def detach(self) -> str:
        """Leaves the session with the broker, and returns what `resume` needs. Keep that secret."""
        self._last_flush.detach()
        return self._native.detach().wait()

    def close(self) -> None:
        """Flushes, and ends the session."""
        self._last_flush.detach()
        self._native.close().wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
