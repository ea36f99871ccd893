"""The client SDK for Eddy, an overlay of brokers that routes items by their content.

Start at `connect`, or with asyncio at `connect_async`.
"""

from ._async_client import AsyncClient, connect_async, resume_async
from ._async_streams import AsyncResponses, AsyncStream, AsyncSubscription
from ._client import Client, connect, resume
from ._filters import matches, quote, quote_name
from ._items import ConnectionEvent, File, Item, Job, Retracted
from ._streams import Responses, Stream, Subscription
from .errors import (
    ClosedError,
    ConnectError,
    EddyError,
    FilterError,
    ForbiddenError,
    GapError,
    InvalidError,
    ItemError,
    LocalFileError,
    NoSubscriberError,
    RefusedError,
    TimedOutError,
    UnavailableError,
)

__all__ = [
    "AsyncClient",
    "AsyncResponses",
    "AsyncStream",
    "AsyncSubscription",
    "Client",
    "ClosedError",
    "ConnectError",
    "ConnectionEvent",
    "EddyError",
    "File",
    "FilterError",
    "ForbiddenError",
    "GapError",
    "InvalidError",
    "Item",
    "ItemError",
    "Job",
    "LocalFileError",
    "NoSubscriberError",
    "RefusedError",
    "Responses",
    "Retracted",
    "Stream",
    "Subscription",
    "TimedOutError",
    "UnavailableError",
    "connect",
    "connect_async",
    "matches",
    "quote",
    "quote_name",
    "resume",
    "resume_async",
]
