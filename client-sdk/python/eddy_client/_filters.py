"""Putting values into filters, and trying filters with no broker."""

import math
import numbers
from datetime import datetime

from . import _native
from ._items import Item
from ._types import Attributes
from ._values import has_numpy_kind
from .errors import InvalidError


def quote(value: str | float | datetime) -> str:
    """A value as a filter writes it, so that a user's text cannot change the filter."""
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, datetime):
        if value.tzinfo is not None:
            return f"TIMESTAMP('{value.isoformat()}')"
    elif isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    elif has_numpy_kind(value, "Mm"):
        pass
    elif isinstance(value, numbers.Integral):
        return str(int(value))
    elif isinstance(value, numbers.Real) and math.isfinite(value):
        return repr(float(value))
    raise InvalidError(f"{value!r} is neither a finite number nor a datetime with a time zone")


def quote_name(name: str) -> str:
    """An attribute's name as a filter writes it, whatever characters it has."""
    return "[" + name.replace("]", "]]") + "]"


def matches(filter: str, item: Attributes) -> bool:
    """Whether a filter matches a dict, or an item as it arrived."""
    return _native.filter_matches(filter, item._delivery if isinstance(item, Item) else item)
