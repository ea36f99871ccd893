"""The types of arguments. docs/python.md says what each option does."""

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from os import PathLike
from typing import Any, Literal, TypeAlias, TypedDict

from .errors import GapError

Attributes: TypeAlias = Mapping[str, Any]
Body: TypeAlias = bytes | bytearray | memoryview | str
Duration: TypeAlias = float | timedelta
Time: TypeAlias = datetime | timedelta | str
Path: TypeAlias = str | PathLike[str]
Reach: TypeAlias = Literal["sub", "fld", "summary", "all"]
OnGap: TypeAlias = Callable[[GapError], object]
OnProgress: TypeAlias = Callable[[int, int], object]


class ConnectOptions(TypedDict, total=False):
    token: str | None
    ca: Path | None
    insecure: bool
    name: str
    will: Attributes
    outbox: Path
    outbox_size: int
    timeout: Duration
    connect_timeout: Duration
    lookup_timeout: Duration
    reconnect_for: Duration
    receive_buffer: int
    publish_buffer: int
    history_buffer: int


class SubscribeOptions(TypedDict, total=False):
    since: Time | None
    until: Time | None
    reach: Reach | None
    latest_by: str | None


class RequestOptions(SubscribeOptions, total=False):
    order: Literal["oldest", "newest"] | None
    after: str | None
    limit: int | None
    first: bool
    wait: Duration | None
    timeout: Duration | None


class GroupOptions(TypedDict, total=False):
    since: Time | None
    lease: Duration
    in_flight: int
    attempts: int


class StoreOptions(TypedDict, total=False):
    latest_by: str | None
    max_bytes: int | None
    max_items: int | None
    max_age: Duration | None
