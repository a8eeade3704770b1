"""Tabulation of a pipeline's output for one raw column, by varying that column in a base row."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from functree.core.arrays import Floats
from functree.core.names import format_list, quote_text
from functree.model_io.level_matching import to_builtin_level
from functree.model_io.source_model import ModelInput, NotExactError, SourceModel
from functree_common.columns import get_source_type, is_library_instance
from functree_common.frames import Frame, gather_columns

_GRID_POINTS = 256
_EXTRAPOLATION_FACTORS = np.array([1.0, 1e3, 1e9])
"""The grid extends these multiples of the column's range beyond it, if the steps accept them."""
_POINTS_AROUND_ZERO = np.array([-1e-30, 0.0, 1e-30])
"""Zero may be routed unlike its neighbors: XGBoost treats it as missing in a sparse matrix."""
_MAX_REFINEMENTS, _MIN_BIN_WIDTH = 100, 1e-9
_MAX_EXTREMUM_INTERVALS = 32
"""Bounds the refinement of the grid for a periodic step."""
_MAX_BATCH_CELLS = 2**23
_MAX_MATRIX_CELLS = 2**27
_UNSEEN_TEXT = "\N{REPLACEMENT CHARACTER}unseen"
_REFIT_HINT = "convert all missing values to NaN, as `X.fillna(np.nan)` does, and fit the pipeline again."

LevelLists = list[list[Any]]
Grid = tuple[Floats, Floats]
"""Increasing values of one column, and the trees' input row for each."""


class KnownValues(NamedTuple):
    """Levels and missing codes that a step treats specially in some column, even if no row has them."""

    levels: LevelLists
    missing_codes: list[Any]


def is_pandas(rows: Frame) -> bool:
    return is_library_instance(rows, "pandas", "DataFrame")


class PipelineEvaluator:
    """Calls ``transform`` on copies of a base row, which has each column's first non-missing value.

    ``base_output`` is the result for that row.
    """

    def __init__(self, transform: Callable[[Frame], Floats], frame: Frame, source: SourceModel):
        self._transform, self._frame, self._input_count = transform, frame, len(source.inputs)
        self._used_inputs = sorted(source.used_inputs)
        self._float_dtypes: dict[int, Any] = {}
        self.missing_value: dict[int, Any] = {}
        """By tabulated column, the value that represents its missing cells."""
        self.unseen_level: dict[int, Any] = {}
        """By column that was tabulated on levels, a level that no step knows."""
        self.has_names = not isinstance(frame, np.ndarray)
        self.names = list(map(str, frame.columns)) if self.has_names else [f"x{j}" for j in range(frame.shape[1])]
        base_indices = {j: np.array([_find_first_present(self.get_cells(j))]) for j in range(len(self.names))}
        self._base_row = gather_columns(frame, base_indices)
        if is_library_instance(frame, "polars", "DataFrame"):
            # scikit-learn gets floats for an integer column only if it has nulls.
            for index, series in enumerate(frame):
                if series.dtype.is_integer() and series.has_nulls():
                    dtype = getattr(sys.modules["polars"], get_source_type(series).dtype.title())
                    self._base_row.replace_column(index, self._base_row[:, index].cast(dtype))
        self.base_output = transform(self._get_base_row())[0]
        if len(self.base_output) != self._input_count:
            raise NotExactError("The pipeline's steps do not output the number of columns that its trees expect.")

    def get_cells(self, column: int) -> list[Any]:
        return _get_cells(self._frame, column)

    def get_missing_values(self, column: int) -> list[Any]:
        """Return one value of each kind of missing value that the column is known to hold."""
        missing = filter(is_missing, self.get_cells(column))
        return list({get_missing_kind(value): value for value in missing}.values())

    def transform_value(self, column: int, value: Any) -> Floats | None:
        """Return the trees' input row for ``value`` in ``column``, or None if the steps reject it.

        It is sent with the base value, since pandas infers a dtype from all of a column's values.
        """
        rows = self.transform_values(column, [value, *_get_cells(self._base_row, column)])
        return None if rows is None else rows[:1]

    def has_equivalent_row(self, row: Floats | None, others: Any) -> bool:
        """Return whether one of ``others`` equals ``row`` in every input that the trees use."""
        if row is None:
            return any(other is None for other in others)
        rows = (other for other in others if other is not None)
        return any(not _find_differing_inputs(row, other)[self._used_inputs].any() for other in rows)

    def get_categories(self, column: int) -> list[Any] | None:
        """Return the levels that the dtype of ``column`` declares, or None."""
        dtype = self._frame.dtypes.iloc[column] if is_pandas(self._frame) else None
        return list(dtype.categories) if dtype is not None and hasattr(dtype, "categories") else None

    def transform_values(self, column: int, values: Sequence[Any] | Floats) -> Floats | None:
        """Return the trees' input rows for ``values`` in ``column``, or None if they are rejected."""
        if len(values) * self._input_count > _MAX_MATRIX_CELLS:
            raise NotExactError(f"The column {quote_text(self.names[column])} has too many levels.")
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return self._transform(self._build_rows(column, values))
        except Exception:  # The steps are the caller's, and may raise anything.
            return None

    def compute_input(self, column: int, position: int, values: Floats) -> Floats:
        """Return the trees' input ``position`` for each of ``values``, with NaN where rejected."""
        if len(values) == 1 or len(values) * self._input_count <= _MAX_BATCH_CELLS:
            if (rows := self.transform_values(column, values)) is not None:
                return rows[:, position].copy()
            if len(values) == 1:
                return np.full(1, np.nan)
        distinct_values, inverse = np.unique(values, return_inverse=True)
        halves = (half for half in np.array_split(distinct_values, 2) if len(half))
        return np.concatenate([self.compute_input(column, position, half) for half in halves])[inverse]

    def _get_base_row(self) -> Frame:
        return gather_columns(self._base_row, dict.fromkeys(range(len(self.names)), np.zeros(1, np.intp)))

    def _build_rows(self, column: int, values: Sequence[Any] | Floats) -> Frame:
        """Return copies of the base row with ``values`` in ``column``.

        Numbers are passed as an array, and may be fractional even in an integer column.
        """
        if isinstance(values, np.ndarray):
            return self._replace_column(column, values, self._get_float_dtype(column))
        dtype = self._get_dtype(column)
        if is_pandas(self._frame) and (levels := self.get_categories(column)) is not None:
            new_levels = [item for item in dict.fromkeys(values) if not is_missing(item) and item not in levels]
            dtype = type(dtype)(levels + new_levels, dtype.ordered) if new_levels else dtype
        elif isinstance(dtype, np.dtype) and dtype.kind in "iub" and any(map(is_missing, values)):
            dtype = self._get_float_dtype(column)
        elif isinstance(self._frame, np.ndarray) and dtype.kind not in "iubf":
            dtype = np.dtype(object)
        return self._replace_column(column, values, dtype)

    def _get_dtype(self, column: int) -> Any:
        frame = self._base_row
        if is_pandas(frame):
            return frame.dtypes.iloc[column]
        return frame.dtypes[column] if self.has_names else frame.dtype

    def _get_float_dtype(self, column: int) -> Any:
        """Return a dtype that holds fractions and NaN, and that the steps treat like the column's.

        For example, `log1p` computes an int16 column in float32, and a scaler in float64.
        """
        if column not in self._float_dtypes:
            dtype, polars = self._get_dtype(column), sys.modules.get("polars")
            candidates: list[Any] = [np.dtype(name) for name in ("f8", "f4", "f2")]
            if is_pandas(self._frame):
                candidates += ["Float64", "Float32"]
            elif self.has_names and polars:
                candidates = [getattr(polars, f"Float{bits}", None) for bits in (64, 32, 16)]
            if dtype not in candidates and dtype != np.dtype(object):
                dtype = self._find_equivalent_dtype(column, candidates)
            self._float_dtypes[column] = dtype
        return self._float_dtypes[column]

    def _find_equivalent_dtype(self, column: int, candidates: list[Any]) -> Any:
        """Return the first of ``candidates`` that leaves the steps' output for ``column`` unchanged."""
        values = [cell for cell in dict.fromkeys(self.get_cells(column)) if not is_missing(cell)]
        values = values[:_GRID_POINTS]
        expected = self.transform_values(column, values)
        if expected is None:
            return candidates[0]
        for dtype in candidates:
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                rows = self._transform(self._replace_column(column, values, dtype))
                if not _find_differing_inputs(rows, expected).any():
                    return dtype
        return candidates[0]

    def _replace_column(self, column: int, values: Sequence[Any] | Floats, dtype: Any) -> Frame:
        """Return copies of the base row in which ``column`` holds ``values`` as ``dtype``."""
        frame, row_indices = self._base_row, np.zeros(len(values), np.intp)
        if is_pandas(frame):
            rows = frame.iloc[row_indices].reset_index(drop=True)
            rows.isetitem(column, sys.modules["pandas"].Series(values, dtype=dtype))
            return rows
        if self.has_names:
            if not isinstance(values, np.ndarray):
                values = [None if is_missing(value) else value for value in values]
            series = sys.modules["polars"].Series(self.names[column], values).cast(dtype)
            return frame[row_indices].replace_column(column, series)
        rows = frame[row_indices].astype(dtype)
        rows[:, column] = values
        return rows


def _find_first_present(cells: list[Any]) -> int:
    """Return the index of the first of ``cells`` that is not missing, or 0."""
    return next((index for index, cell in enumerate(cells) if not is_missing(cell)), 0)


def _get_cells(frame: Frame, column: int) -> list[Any]:
    if is_pandas(frame):
        return list(frame.iloc[:, column].tolist())
    is_array = isinstance(frame, np.ndarray)
    return list(frame[:, column].tolist() if is_array else frame.to_series(column).to_list())


@dataclass(frozen=True, eq=False)
class Tabulation:
    """The trees' inputs for a missing value, an unseen level, and then each level or grid point.

    ``dependent_inputs`` maps each input that depends on the column to those values.
    """

    input: ModelInput
    dependent_inputs: dict[int, Floats]
    points: Floats | None = None


def tabulate_column(evaluator: PipelineEvaluator, column: int, known_values: KnownValues) -> Tabulation:
    """Tabulate the trees' inputs over a grid of numbers, or over the levels, of ``column``."""
    cells, name = evaluator.get_cells(column), evaluator.names[column] if evaluator.has_names else None
    distinct_values = list(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
    declared_levels = evaluator.get_categories(column)
    are_numbers = declared_levels is None and all(type(cell) in (int, float) for cell in distinct_values)
    present_values = set(distinct_values)
    all_level_lists = (*known_values.levels, declared_levels or [])
    level_lists = [levels for levels in all_level_lists if not present_values.isdisjoint(levels)]
    missing_codes = known_values.missing_codes
    if are_numbers and (grid := _build_grid(evaluator, column, np.array(distinct_values, float))):
        special_values = [*missing_codes, *(level for level_list in level_lists for level in level_list)]
        points, matrix = _refine_grid(evaluator, column, *_add_special_points(evaluator, column, *grid, special_values))
        missing_row = evaluator.transform_value(column, choose_missing_value(evaluator, column, [], [], None))
        return Tabulation(ModelInput(name), _find_dependent_inputs(evaluator, [missing_row, None], matrix), points)
    levels, matrix, unseen_level = _tabulate_levels(evaluator, column, distinct_values, level_lists, missing_codes)
    missing_value = choose_missing_value(evaluator, column, distinct_values, level_lists, unseen_level)
    missing_row = evaluator.transform_value(column, missing_value)
    unseen_row = evaluator.transform_values(column, [evaluator.unseen_level.setdefault(column, unseen_level)])
    dependent_inputs = _find_dependent_inputs(evaluator, [missing_row, unseen_row], matrix)
    if dependent_inputs and declared_levels is None and any(hasattr(level, "isoformat") for level in levels):
        raise NotExactError(f"The pipeline computes with the dates or times in {quote_text(evaluator.names[column])}.")
    builtin_levels = tuple(map(to_builtin_level, levels))
    return Tabulation(ModelInput(name, True, builtin_levels if dependent_inputs else None), dependent_inputs)


def choose_missing_value(
    evaluator: PipelineEvaluator, column: int, distinct_values: list[Any], level_lists: LevelLists, unseen_level: Any
) -> Any:
    """Return the kind of missing value that ``column`` holds, or else that the pipeline learned.

    An explanation has one missing value per feature, so all kinds that may occur must be
    equivalent. ``level_lists`` holds the encoders' levels that overlap ``distinct_values``, and may
    include those of other columns. ``unseen_level`` is a level that no step knows.
    """
    values, name = evaluator.get_missing_values(column), quote_text(evaluator.names[column])
    if any(is_missing(level) for levels in level_lists for level in levels):
        unseen_row = evaluator.transform_values(column, [unseen_level])
        none_row = _transform_if_known(evaluator, column, None, level_lists, unseen_row)
        nan_row = _transform_if_known(evaluator, column, np.nan, level_lists, unseen_row)
        is_none_known = not evaluator.has_equivalent_row(none_row, [None, unseen_row])
        if is_none_known or all(None in levels for levels in level_lists):
            if not evaluator.has_equivalent_row(nan_row, [None, unseen_row, none_row]):
                level_rows = evaluator.transform_values(column, distinct_values)
                if not evaluator.has_equivalent_row(nan_row, [] if level_rows is None else level_rows[:, None]):
                    values += [None, np.nan]
                elif not values and any(map(is_missing, evaluator.get_cells(column))):
                    raise NotExactError(
                        f"The pipeline imputes NaN in {name} but learned None as a level, and the table does not "
                        "record which of them a missing value was. Pass the rows as a frame, in Python or through "
                        f"the client. Or {_REFIT_HINT}"
                    )
            values = values or [None]
    rows = [(value, evaluator.transform_value(column, value)) for value in values or (np.nan, None)]
    accepted = [(value, row) for value, row in rows if row is not None] or rows[:1]
    if values and not all(evaluator.has_equivalent_row(row, [accepted[0][1]]) for _, row in accepted):
        kinds = format_list(sorted({get_missing_kind(value) for value, _ in accepted}))
        raise NotExactError(
            f"The missing values of {name}, in the table or in training, are a mixture of {kinds}. "
            "The pipeline treats those differently, but an exact explanation has one kind of "
            f"missing value. To get one, {_REFIT_HINT}"
        )
    return evaluator.missing_value.setdefault(column, accepted[0][0])


def _transform_if_known(
    evaluator: PipelineEvaluator, column: int, value: Any, level_lists: LevelLists, unseen_row: Floats | None
) -> Floats | None:
    """Return the trees' input row for the missing ``value``, or None if the encoder rejects it.

    A stored encoder that rejects unknown levels returns NaN for an unknown missing value.
    """
    row, kind = evaluator.transform_value(column, value), get_missing_kind(value)
    is_level = any(get_missing_kind(item) == kind for levels in level_lists for item in levels)
    if row is None or unseen_row is not None or is_level:
        return row
    return None if (np.isnan(row) & ~np.isnan(evaluator.base_output)).any() else row


def get_missing_kind(value: Any) -> str:
    """Return a name that distinguishes NaN, None and other kinds of missing ``value``."""
    return "NaN" if type(value) is float or isinstance(value, np.floating) else repr(value)


def _build_grid(evaluator: PipelineEvaluator, column: int, values: Floats) -> Grid | None:
    """Return a grid that spans ``values``, or None if the steps treat ``column`` as level codes.

    An encoder rejects the numbers between a column's values, or gives one result for all of them.
    """
    values = np.sort(values[np.isfinite(values)]) if np.isfinite(values).any() else np.zeros(1)
    points = values[np.unique(np.linspace(0, len(values) - 1, _GRID_POINTS).astype(np.intp))]
    value_range = np.ptp(values) or abs(values[0]) or 1.0
    offset = np.diff(values).min(initial=value_range) / np.pi
    point_rows = evaluator.transform_values(column, points)
    offset_rows = evaluator.transform_values(column, np.append(points[:-1] + offset, points[-1] + offset))
    if point_rows is None or offset_rows is None:
        offset_rows = evaluator.transform_values(column, points[:-1] + offset) if len(points) > 1 else None
        if point_rows is None or offset_rows is None:
            return None
    else:
        is_constant_between = not _find_differing_inputs(offset_rows, offset_rows[0]).any()
        if is_constant_between and _find_differing_inputs(point_rows, offset_rows[0]).any():
            return None
    grid = points, point_rows
    distances = value_range * _EXTRAPOLATION_FACTORS
    for extra_points in (_POINTS_AROUND_ZERO, points[0] - distances, points[-1] + distances):
        extended_grid = _extend_grid(evaluator, column, *grid, extra_points)
        for point in extra_points[:, None] if extended_grid[0] is grid[0] else ():  # Some may be accepted.
            extended_grid = _extend_grid(evaluator, column, *extended_grid, point)
        grid = extended_grid
    return grid


def _extend_grid(
    evaluator: PipelineEvaluator, column: int, points: Floats, matrix: Floats, extra_points: Floats
) -> Grid:
    """Return the grid with ``extra_points`` added, or unchanged if the steps reject them."""
    if not len(extra_points) or (rows := evaluator.transform_values(column, extra_points)) is None:
        return points, matrix
    points, order = np.unique(np.append(points, extra_points), return_index=True)
    return points, np.vstack([matrix, rows])[order]


def _add_special_points(
    evaluator: PipelineEvaluator, column: int, points: Floats, matrix: Floats, special_values: list[Any]
) -> Grid:
    """Add each number in ``special_values``, and its float64 and float32 neighbors, to the grid."""
    values = np.array([item for item in special_values if type(item) in (int, float) and abs(item) < 1e38], float)
    arrays = (values, values.astype(np.float32))
    neighbors = [np.nextafter(array, direction) for array in arrays for direction in (-np.inf, np.inf)]
    return _extend_grid(evaluator, column, points, matrix, np.concatenate([values, *neighbors]))


def _refine_grid(evaluator: PipelineEvaluator, column: int, points: Floats, matrix: Floats) -> Grid:
    """Bisect each grid interval where an indicator or missingness changes, or an extremum may lie.

    Such an interval may contain further changes.
    """
    is_indicator = ((matrix == 0) | (matrix == 1) | np.isnan(matrix)).all(axis=0)
    for _ in range(_MAX_REFINEMENTS):
        needs_refinement = np.diff(matrix[:, is_indicator] == 1, axis=0).any(axis=1)
        needs_refinement |= np.diff(np.isnan(matrix), axis=0).any(axis=1)
        needs_refinement |= _find_extrema(matrix[:, ~is_indicator])
        needs_refinement &= np.diff(points) > _MIN_BIN_WIDTH * np.abs(points[1:]).clip(1)
        point_count, midpoints = len(points), (points[:-1] / 2 + points[1:] / 2)[needs_refinement]
        points, matrix = _extend_grid(evaluator, column, points, matrix, midpoints)
        if len(points) == point_count:
            break
    return points, matrix


def _find_extrema(matrix: Floats) -> Any:
    """Return which intervals may hold an extremum, where a threshold can be crossed twice."""
    with np.errstate(invalid="ignore"):
        signs = np.sign(np.diff(matrix, axis=0))
    result = np.zeros(len(signs), bool)
    for distance in (1, 2):  # The two points nearest to an extremum may have equal values.
        turning_indices = np.flatnonzero((signs[:-distance] * signs[distance:] < 0).any(axis=1))
        result[turning_indices[:, None] + np.arange(distance + 1)] = True
    return result & (result.sum() <= _MAX_EXTREMUM_INTERVALS)


def _tabulate_levels(
    evaluator: PipelineEvaluator,
    column: int,
    distinct_values: list[Any],
    level_lists: LevelLists,
    missing_codes: list[Any],
) -> tuple[list[Any], Floats, Any]:
    """Return the levels of ``column``, the trees' input rows for them, and an unseen level.

    ``level_lists`` may belong to other columns. A value from them is a level if the steps
    distinguish it from an unseen level, or if it is in the list that overlaps the column most.
    """
    present_values = set(distinct_values)
    if present_values and all(isinstance(level, bool) for level in present_values):
        level_lists = [[False, True]]
    level_lists = [[item for item in level_list if not is_missing(item)] for level_list in level_lists]
    level_lists.sort(key=lambda level_list: (-len(present_values.intersection(level_list)), -len(level_list)))
    are_numbers = all(type(level) in (int, float) for level in distinct_values)
    candidate_levels = [item for item in chain(*level_lists, missing_codes) if isinstance(item, str) != are_numbers]
    unseen_level = max([*distinct_values, *candidate_levels], default=0) + 1 if are_numbers else _UNSEEN_TEXT
    best_match = level_lists[0] if level_lists else []
    if 2 * len(present_values.intersection(best_match)) <= len(present_values):
        best_match = []
    unseen_row, confirmed_levels = evaluator.transform_values(column, [unseen_level]), {*best_match, *present_values}
    lists_with_codes = ([*level_list, *missing_codes] for level_list in level_lists)
    for level_list in ([*best_match, *candidate_levels], *lists_with_codes, *level_lists, []):
        levels = list(dict.fromkeys([*level_list, *distinct_values]))
        if levels and (matrix := evaluator.transform_values(column, levels)) is not None:
            is_level = np.array([level in confirmed_levels for level in levels])
            is_level |= True if unseen_row is None else _find_differing_inputs(matrix.T, unseen_row.T)
            return list(compress(levels, is_level)), matrix[is_level], unseen_level
    if distinct_values:
        raise NotExactError(f"The pipeline rejects some values of {quote_text(evaluator.names[column])}.")
    return [], evaluator.base_output[None][:0], unseen_level


def _find_dependent_inputs(
    evaluator: PipelineEvaluator, special_rows: list[Floats | None], matrix: Floats
) -> dict[int, Floats]:
    """Return the values of each input that varies over ``special_rows`` and ``matrix``.

    A missing value or unseen level that the steps reject is routed as NaN.
    """
    accepted_rows = np.vstack([matrix, *(rows for rows in special_rows if rows is not None)])
    nan_row = np.full((1, len(evaluator.base_output)), np.nan)
    all_rows = np.vstack([*(nan_row if rows is None else rows for rows in special_rows), matrix])
    positions = np.flatnonzero(_find_differing_inputs(accepted_rows, evaluator.base_output))
    return {position: all_rows[:, position].copy() for position in positions.tolist()}


def _find_differing_inputs(matrix: Floats, row: Floats) -> Any:
    """Return, for each input, whether a row of ``matrix`` differs from ``row`` in it."""
    return ((matrix != row) & ~(np.isnan(matrix) & np.isnan(row))).any(axis=0)


def is_missing(value: Any) -> bool:
    """Return whether ``value`` is None, NaN or pandas' NA, which compares as neither true nor false."""
    equals_itself = value == value
    return value is None or not (isinstance(equals_itself, bool | np.bool_) and equals_itself)
