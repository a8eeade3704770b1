"""Conversion of numpy, pandas and polars scalars to equivalent Python values."""

from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

_SECOND = timedelta(seconds=1)
_DAY_OR_LONGER = timedelta(hours=23)


def to_python_scalar(value: Any) -> Any:
    """Convert ``value`` to a built-in type: None if missing, seconds for a duration, a period's
    start.

    An interval or a fiscal period becomes its label. Values of unknown types are returned
    unchanged.
    """
    if type(value) is float:
        return value if value == value else None
    if isinstance(value, np.timedelta64):
        value = value / np.timedelta64(1, "s")
    elif isinstance(value, np.datetime64):
        value = value.astype(get_datetime_dtype(value.dtype))
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, str | int):
        return value
    if _is_missing(value):
        return None
    if isinstance(value, timedelta):
        return value / _SECOND
    if isinstance(value, Decimal):
        return float(value)
    match type(value).__name__:
        case "Period" if value.freqstr.startswith(("Q", "Y", "A")) and "DEC" not in value.freqstr:
            return str(value)
        case "Period":
            start = value.start_time
            return start.date() if value.end_time - start > _DAY_OR_LONGER else start
        case "Interval":
            return str(value)
    return value


def to_json_scalar(value: Any) -> Any:
    """Like ``to_python_scalar``, with dates and times as ISO 8601 strings."""
    value = to_python_scalar(value)
    return value.isoformat() if isinstance(value, date | time) else value


def get_datetime_dtype(dtype: np.dtype[Any]) -> str:
    """Return the day dtype if ``dtype`` has a unit of a day or longer, else the microsecond dtype."""
    return "datetime64[D]" if np.datetime_data(dtype)[0] in tuple("DWMY") else "datetime64[us]"


def _is_missing(value: object) -> bool:
    """Return True for NaN, NaT and pandas' NA, which has no truth value and is detected by type name."""
    if type(value).__name__ == "NAType":
        return True
    return isinstance(value, float | Decimal | date) and value != value
