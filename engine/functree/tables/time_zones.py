"""The UTC offset of each timestamp, from which its local time can be restored."""

import re

import polars as pl

_OFFSET_AFTER_TIME = r"[0-9][:.][0-9]{2}[^-+]*(?P<sign>[-+])(?P<hours>[01][0-9]):?(?P<minutes>[0-5][0-9])?$"


def compute_utc_offsets(utc_times: pl.Series, time_zone: str) -> pl.Series:
    """Return the offset of ``time_zone`` in seconds at each of ``utc_times``, or nulls if it is unknown.

    ``time_zone`` is an IANA name, an offset such as +05:30, or the `str` of a dateutil or pytz zone.
    """
    if (seconds := _parse_fixed_offset(time_zone)) is not None:
        return pl.repeat(seconds, len(utc_times), dtype=pl.Int32, eager=True)
    name = re.sub(r"^tzfile\('(?:.*/zoneinfo/)?(.*)'\)$", r"\1", time_zone)
    try:
        local_times = utc_times.dt.convert_time_zone(name).dt.replace_time_zone(None)
    except pl.exceptions.ComputeError:
        return pl.repeat(None, len(utc_times), dtype=pl.Int32, eager=True)
    return (local_times - utc_times).dt.total_seconds().cast(pl.Int32)


def _parse_fixed_offset(time_zone: str) -> int | None:
    """Return the offset of a fixed ``time_zone`` in seconds, or None if it is not fixed."""
    if match := re.fullmatch(r"(?:UTC)?([-+])(\d\d):?([0-5]\d)", time_zone):
        return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3]) * 60)
    if match := re.fullmatch(r"tzoffset\(.*, (-?\d{1,5})\)", time_zone):
        return int(match[1])
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d{1,4})\)", time_zone):
        return 60 * int(match[1])
    return None


def parse_utc_offsets(text: pl.Series) -> pl.Series:
    """Return the offsets in seconds of timestamps such as 2026-03-01T00:30+01:00, or null if absent."""
    cells = text.cast(pl.String)
    values = cells.unique()
    sign, hours, minutes = values.str.extract_groups(_OFFSET_AFTER_TIME).struct.unnest()
    seconds = hours.cast(pl.Int32) * 3600 + minutes.cast(pl.Int32).fill_null(0) * 60
    return cells.replace_strict(values, seconds * (sign + "1").cast(pl.Int32))
