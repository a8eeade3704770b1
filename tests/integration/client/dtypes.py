"""A few distinct values for each pandas and polars dtype."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl

INF = float("inf")
STRINGS = ["", "a", "a ", "NA", "007", "é", "e\u0301", None]
SIZES = ["S", "M", "L", "XL"]
DATES = [dt.date(1969, 12, 31), dt.date(2024, 2, 29), None]
DATETIMES = [dt.datetime(2024, 3, 31, 1, 30), dt.datetime(2024, 10, 27, 0, 0, 0, 500_000), None]
DURATIONS = [dt.timedelta(milliseconds=300), dt.timedelta(days=-2), None]
TIMES = [dt.time(0), dt.time(17, 30, 1), None]
FLOATS = [-INF, 0.1, INF, None]

PANDAS_COLUMNS = {
    "float64": pd.Series([*FLOATS[:-1], np.nan]),
    "float32": pd.Series([0.1, 0.2, np.nan], dtype="float32"),
    "float16": pd.Series([0.1, 0.2], dtype="float16"),
    "Float64": pd.Series(FLOATS, dtype="Float64"),
    "uint8": pd.Series([0, 255], dtype="uint8"),
    "uint64": pd.Series([2**64 - 1, 2**64 - 2, 1], dtype="uint64"),
    "Int64": pd.Series([-1, 2**40, None], dtype="Int64"),
    "bool": pd.Series([True, False]),
    "boolean": pd.Series([True, False, None], dtype="boolean"),
    "sparse": pd.Series(pd.arrays.SparseArray([0, 4.5, np.nan], fill_value=0)),
    "object text": pd.Series(STRINGS, dtype=object),
    "object booleans": pd.Series([True, np.False_, np.nan], dtype=object),
    "object numbers": pd.Series([1, np.float32(2.5), Decimal("0.10"), pd.NA], dtype=object),
    "object mixture": pd.Series(["a", 1, 2.5, True, None], dtype=object),
    "object dates": pd.Series(DATES),
    "object times": pd.Series(TIMES),
    "string": pd.Series(STRINGS, dtype="string[python]"),
    "arrow string": pd.Series(STRINGS, dtype="string[pyarrow]"),
    "arrow integers": pd.Series([1, 2, None], dtype="int32[pyarrow]"),
    "arrow booleans": pd.Series([True, False, None], dtype="bool[pyarrow]"),
    "arrow dates": pd.Series(DATES, dtype="date32[pyarrow]"),
    "category": pd.Series(STRINGS, dtype="category"),
    "category of codes": pd.Series(pd.Categorical([10**17, 10**17 + 1, 3]).take([0, 1, 2, -1], allow_fill=True)),
    "category of floats": pd.Series(FLOATS, dtype="category"),
    "category of booleans": pd.Series([True, False, None], dtype="category"),
    "ordered": pd.Series(pd.Categorical([*SIZES, None], ["XS", *SIZES], ordered=True)),
    "ordered numbers": pd.Series(pd.Categorical([3, 2, 1], [3, 2, 1], ordered=True)),
    "bands": pd.Series(pd.cut([1, 7, 12, np.nan], [0, 5, 10, 100])),
    "intervals": pd.Series(pd.IntervalIndex.from_breaks([0, 5, 10, 100])),
    "datetime": pd.Series(DATETIMES, dtype="datetime64[ns]"),
    "zoned": pd.Series(DATETIMES, dtype="datetime64[ns]").dt.tz_localize("Europe/Paris"),
    "timedelta": pd.Series(DURATIONS, dtype="timedelta64[ns]"),
    "days": pd.Series(pd.PeriodIndex(DATES, freq="D")),
    "months": pd.Series(pd.PeriodIndex(DATES, freq="M")),
    "hours": pd.Series(pd.PeriodIndex(DATETIMES, freq="h")),
}
POLARS_COLUMNS = {
    "Float64": pl.Series(FLOATS),
    "Float32": pl.Series([0.1, 0.2, np.nan], dtype=pl.Float32),
    "Int8": pl.Series([-1, 2, None], dtype=pl.Int8),
    "Decimal": pl.Series([Decimal("0.10"), Decimal("2.25"), None]),
    "Boolean": pl.Series([True, False, None]),
    "String": pl.Series(STRINGS),
    "Categorical": pl.Series(STRINGS, dtype=pl.Categorical),
    "Enum": pl.Series([*SIZES, None], dtype=pl.Enum(["XS", *SIZES])),
    "Date": pl.Series(DATES),
    "Datetime": pl.Series(DATETIMES, dtype=pl.Datetime("ns")),
    "zoned": pl.Series(DATETIMES).dt.replace_time_zone("Europe/Paris"),
    "Duration": pl.Series(DURATIONS),
    "Time": pl.Series(TIMES),
}
COLUMNS = {f"pandas {name}": column for name, column in PANDAS_COLUMNS.items()} | {
    f"polars {name}": column for name, column in POLARS_COLUMNS.items()
}


def build_frame(indices_by_name):
    """Build a frame from ``COLUMNS``, with the values at ``indices_by_name``. All columns must be of one library."""
    if next(iter(indices_by_name)).startswith("polars"):
        return pl.DataFrame({name: COLUMNS[name].gather(indices) for name, indices in indices_by_name.items()})
    return pd.DataFrame(
        {name: COLUMNS[name].iloc[indices].reset_index(drop=True) for name, indices in indices_by_name.items()}
    )
