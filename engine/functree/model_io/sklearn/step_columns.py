"""The columns passed between stored pipeline steps, and scikit-learn's rules for their dtypes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from functree.core.arrays import Floats
from functree.model_io.pickles.records import QualifiedName, Record, build_dtype
from functree.model_io.source_model import make_mismatch_error

Container = Literal["pandas", "polars", "array", "sparse"]
DType = np.dtype[Any]

FLOAT64, OBJECT = np.dtype(float), np.dtype(object)
_NUMERIC_NAME = re.compile(r"bool_?|u?int(8|16|32|64)?|float(16|32|64)?|single|half|[iuf][248]")


class _NotAvailable(float):
    """A NaN that can be recognized by identity."""

    def __repr__(self) -> str:
        return "<NA>"


NOT_AVAILABLE = _NotAvailable("nan")
"""Represents `pd.NA` and `pd.NaT`: missing to an imputer, but not the NaN level of an encoder."""


class ColumnType(NamedTuple):
    """A column's dtype. ``is_nullable`` marks a pandas extension dtype, and ``has_missing`` nulls."""

    dtype: DType
    is_nullable: bool = False
    has_missing: bool = False


@dataclass(frozen=True, eq=False)
class Columns:
    """One array of floats or objects per column, and the type that scikit-learn would hold it in.

    An integer column is stored as floats, so that it can be evaluated between integers. In a sparse
    container, 0.0 is an implicit zero and -0.0 a stored one.

    A pickle does not record `set_config(transform_output="pandas")`. So a step that may have
    returned either container sets ``array_dtype``, and the next step calls ``resolve_container``.
    If ``trace`` is a list, each step and tree model is appended to it with its input.
    """

    arrays: Sequence[Any]
    types: Sequence[ColumnType]
    container: Container = "array"
    array_dtype: DType | None = None
    trace: list[tuple[Any, Any]] | None = None

    def select_columns(self, indices: Any) -> Self:
        arrays, types = [self.arrays[index] for index in indices], [self.types[index] for index in indices]
        return replace(self, arrays=arrays, types=types)

    def replace_values(self, arrays: Any, dtype: DType, is_sparse: bool | None = None) -> Self:
        """Return ``arrays`` as a matrix of one ``dtype``. By default it is sparse if this one is."""
        is_sparse = self.container == "sparse" if is_sparse is None else is_sparse
        container: Container = "sparse" if is_sparse else "array"
        types = [ColumnType(dtype)] * len(arrays := list(arrays))
        return replace(self, arrays=arrays, types=types, container=container, array_dtype=None)

    def round_to_types(self) -> Self:
        """Round the values of each float32 or float16 column to that dtype."""
        arrays = list(self.arrays)
        for index, (dtype, _, _) in enumerate(self.types):
            if dtype.kind == "f" and dtype != FLOAT64 and isinstance(arrays[index], np.ndarray):
                arrays[index] = to_matrix([arrays[index]], dtype)[:, 0].astype(float)
        return replace(self, arrays=arrays)

    def resolve_container(self, is_frame: bool) -> Self:
        """Resolve an ambiguous container to a frame if ``is_frame``, and otherwise to an array."""
        if self.array_dtype is None:
            return self
        if is_frame:
            return replace(self, array_dtype=None)
        return self.replace_values(self.arrays, self.array_dtype)

    def get_common_dtype(self) -> DType:
        """Return the dtype of `check_array(X, dtype=None)`."""
        if self.array_dtype is not None:
            return self.array_dtype
        dtype = np.result_type(*{column.dtype for column in self.types})
        if self.container == "polars" and dtype.kind == "b":
            return OBJECT if any(column.has_missing for column in self.types) else dtype
        is_nullable = any(column.is_nullable for column in self.types)
        return FLOAT64 if is_nullable and dtype != OBJECT else dtype

    def get_numeric_dtype(self) -> DType:
        """Return the dtype of `check_array(X, dtype="numeric")`."""
        return FLOAT64 if (dtype := self.get_common_dtype()) == OBJECT else dtype

    def get_float_dtype(self) -> DType:
        """Return the dtype of `check_array(X, dtype=FLOAT_DTYPES)`. It ignores polars' dtypes."""
        return FLOAT64 if self.container == "polars" else to_float_dtype(self.get_common_dtype())

    def get_array_dtype(self) -> DType:
        """Return the dtype of `np.asarray(X)`, by which `np.hstack` converts a frame."""
        if self.container != "pandas" or self.array_dtype is not None:
            return self.get_common_dtype()
        (first, *others), dtypes = self.types, {column.dtype for column in self.types}
        if not others:
            return FLOAT64 if first.has_missing and first.dtype.kind in "iu" else first.dtype
        has_mixed_bool = np.dtype(bool) in dtypes and len(dtypes) > 1
        is_nullable = any(column.is_nullable for column in self.types)
        return OBJECT if has_mixed_bool or is_nullable else np.result_type(*dtypes)


def to_float_dtype(dtype: DType) -> DType:
    return dtype if dtype.kind == "f" else FLOAT64


def to_matrix(arrays: Sequence[Any], dtype: DType = FLOAT64) -> Floats:
    """Return a new matrix with one column per array, in ``dtype`` if that is a float dtype."""
    arrays = [array.ravel() for array in arrays]
    try:
        return np.array(arrays, to_float_dtype(dtype)).T
    except ValueError as error:
        raise make_mismatch_error(f"The pipeline expects numbers where the table has text ({error!s:.100}).") from None


def parse_dtype(value: Any) -> DType:
    """Return the numeric dtype that a stored type, dtype, array or name denotes, else object."""
    if isinstance(value, Record) and value.arguments:
        value = np.empty(0, build_dtype(value))
    if isinstance(value, np.ndarray):
        return value.dtype.newbyteorder("=") if value.dtype.kind in "biuf" else OBJECT
    name = value.name if isinstance(value, QualifiedName) else value
    return np.dtype(name) if isinstance(name, str) and _NUMERIC_NAME.fullmatch(name) else OBJECT
