"""Turns values of less common types into those that the native code reads."""

from collections.abc import Mapping
from datetime import date, datetime
from typing import Any

from .errors import ItemError


def plain(value: Any, name: str) -> object:
    """A dict for a mapping, RFC 3339 text for a time, and Python's own type for one of NumPy's."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, datetime) and value.tzinfo is None:
        raise ItemError(f"{name!r} is a datetime with no time zone; give it one")
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist") and not hasattr(native := value.tolist(), "tolist"):
        return native
    raise ItemError(f"{name!r} is of type {type(value).__name__}, which no attribute can have")


def plain_body(body: Any) -> bytes:
    try:
        return bytes(memoryview(body))
    except TypeError:
        raise ItemError(f"a body is bytes or text, and not {type(body).__name__}") from None
