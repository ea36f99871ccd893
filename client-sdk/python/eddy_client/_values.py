"""Turns values of less common types into those that the native code reads."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Any

from .errors import ItemError


def has_numpy_kind(value: object, kinds: str) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "?") in kinds


def plain(value: Any, name: str) -> object:
    """A dict for a mapping, RFC 3339 text for a time, and Python's own type for one of NumPy's."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, datetime) and value != value:  # noqa: PLR0124
        return None  # pandas's NaT
    if has_numpy_kind(value, "Mm"):
        raise ItemError(f"{name!r} is a NumPy time, which has no zone; give a datetime or a number")
    if isinstance(value, datetime) and value.tzinfo is None:
        raise ItemError(f"{name!r} is a datetime with no time zone; give it one")
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist") and not hasattr(native := value.tolist(), "tolist"):
        return native
    raise ItemError(f"{name!r} is of type {type(value).__name__}, which no attribute can have")


def plain_body(body: Any) -> bytes:
    with suppress(TypeError):
        # One of NumPy's single numbers has a buffer too.
        if (view := memoryview(body)).ndim > 0:
            return bytes(view)
    raise ItemError(f"a body is bytes or text, and not {type(body).__name__}")
