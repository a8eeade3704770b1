"""Detection of a missing-value sentinel in XGBoost's training data, which a booster does not
record.

Without missing values in a column, all its splits have one default direction. Mixed directions on a
column that is complete in the table therefore mean NaN, a sentinel or sparse zeros in training.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from functree.core.arrays import Floats
from functree.core.features import format_level
from functree.core.names import format_list
from functree.ensembles.conditions import Conditions
from functree.model_io.binding import MatchedModel
from functree.model_io.level_matching import convert_to_numeric
from functree.model_io.source_model import make_mismatch_error
from functree.preprocessing.columns import Column

_MIN_ZERO_FRACTION = 0.02
"""A column with fewer zeros is no evidence of a sparse matrix."""


def check_missing_sentinels(matched: MatchedModel, *, zeros_only: bool, is_object: bool) -> None:
    """Raise if the trees indicate a sentinel that the read option `missing` does not resolve.

    ``zeros_only`` is for a scikit-learn wrapper, which records `missing` but not sparsity.
    """
    option = matched.table.read_options.missing
    if option is not None and (not option or any(map(_is_number, option))):
        return
    splits = list(_iter_splits(matched))
    sentinels = {} if zeros_only else _find_sentinels(splits)
    if sentinels := sentinels or dict.fromkeys(_find_sparse_columns(splits), 0.0):
        values = " or ".join(sorted(set(map(format_level, sentinels.values()))))
        cause = ", like the zeros of a sparse matrix" if values == "0" else ""
        remedy = "replace it with NaN" if is_object else "name it in the read option `missing`"
        raise make_mismatch_error(
            f"The trees were trained with missing values in {format_list(sentinels)}, where the table has {values} "
            f"and no missing value. The model does not record whether {values} was a missing-value sentinel{cause}. "
            f"If it was, {remedy}. If no number was, set the read option `missing` to NaN."
        )


def _is_number(text: str) -> bool:
    """Return whether ``text`` parses as a float, including NaN."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def _iter_splits(matched: MatchedModel) -> Iterator[tuple[Column, Conditions]]:
    """Yield each numeric or boolean input column of ``matched`` with the conditions on it."""
    conditions = matched.source.concatenate_conditions()
    for index, condition_indices in conditions.by_feature.items():
        column = matched.inputs[index]
        if column is None or matched.source.inputs[index].categorical:
            continue
        if column.type == "numeric":
            yield column, conditions.take(condition_indices)
        elif column.levels and all(isinstance(level, bool) for level in column.levels):
            yield convert_to_numeric(column), conditions.take(condition_indices)


def _indicates_missing_values(column: Column, conditions: Conditions, value: float) -> bool:
    """Return whether training had missing values that ``column`` lacks, routed unlike ``value``.

    An indicator that was only ``value`` or one other number has splits that separate neither.
    """
    if np.isnan(column.values).any():
        return False
    other_values = np.unique(column.values[column.values != value])
    samples = np.array([value, other_values[0] if len(other_values) else value, np.nan])
    value_left, other_left, missing_left = conditions.evaluate_left(samples).T
    is_mixed = 0 < missing_left.sum() < len(missing_left)
    is_indicator = other_values.tolist() == [1] and value == 0 and (value_left == other_left).any()
    return bool((value_left != missing_left).any() and (is_mixed or is_indicator))


def _find_sentinels(splits: Sequence[tuple[Column, Conditions]]) -> dict[str, float]:
    """Return the suspected sentinel of each column in ``splits``, by column name."""
    return {
        column.name: value
        for column, conditions in splits
        if (value := _find_outlying_code(column.values)) is not None
        and _indicates_missing_values(column, conditions, value)
    }


def _find_outlying_code(values: Floats) -> float | None:
    """Return a repeated nonzero integer that is an isolated extreme of ``values``, such as -999."""
    distinct, counts = np.unique(values, return_counts=True)
    for end, other_values in ((0, distinct[1:]), (-1, distinct[:-1])):
        if len(other_values) > 1 and counts[end] > 1 and distinct[end].is_integer() and distinct[end]:
            is_only_negative = distinct[end] < 0 <= other_values[0]
            if is_only_negative or np.abs(other_values - distinct[end]).min() > np.ptp(other_values):
                return float(distinct[end])
    return None


def _find_sparse_columns(splits: Sequence[tuple[Column, Conditions]]) -> list[str]:
    """Return the columns whose zeros appear to have been missing, if they outnumber dense columns.

    A matrix is sparse in all columns or in none. A column counts as dense if zero was a value in
    training, or if it had missing values that zeros do not explain.
    """
    sparse_columns, dense_count = [], 0
    for column, conditions in splits:
        zero_fraction = np.mean(column.values == 0)
        indicates_missing = _indicates_missing_values(column, conditions, 0.0)
        if zero_fraction and _separates_zero(column.values, conditions):
            dense_count += 1
        elif zero_fraction >= _MIN_ZERO_FRACTION and indicates_missing:
            sparse_columns.append(column.name)
        elif not zero_fraction:
            dense_count += indicates_missing
    return sparse_columns if len(sparse_columns) > dense_count else []


def _separates_zero(values: Floats, conditions: Conditions) -> bool:
    """Return whether a threshold is 0, or is between 0 and the next of non-negative ``values``."""
    edges, positive = conditions.edges, values[values > 0]
    if np.nanmin(values) < 0 or not len(positive):
        return bool((np.abs(edges) < 1e-30).any())
    return bool(((edges > 0) & (edges < positive.min())).any())
