"""What a fitted transformer records about its columns, and checks of a table's values against that."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from functree.core.arrays import Floats
from functree.core.features import format_level
from functree.core.names import format_list, quote_text
from functree.model_io.level_matching import find_level_indices, to_builtin_level
from functree.model_io.pickles.records import Record, get_class_name, iter_records
from functree.model_io.preprocessors.level_encoders import list_levels
from functree.model_io.sklearn.feature_selectors import SELECTORS
from functree.model_io.sklearn.numeric_transformers import NUMERIC_STEPS
from functree.model_io.sklearn.step_columns import to_matrix
from functree.model_io.sklearn.tree_readers import read_model_inputs
from functree.model_io.source_model import SourceModel
from functree_common.model_inspection import iter_model_components

_ONE_TO_ONE_STEPS = {*NUMERIC_STEPS, "SimpleImputer", "OrdinalEncoder", "TargetEncoder", "KBinsDiscretizer"}
_MIN_ROWS = 30
"""Fewer rows do not show the spread of a column."""
_MAX_SHIFT, _MAX_SPREAD_RATIO = 4.0, 8.0
"""How far a column's center may move, in spreads, and by what factor its spread may change."""
_MIN_REORDERING_GAIN = 0.5
"""The reduction in a column's distance from the fitted statistics that is evidence of another order."""
_MAX_REORDERED_COLUMNS = 500
_MIN_SHRINKAGE, _MAX_LOG_ODDS_SPREAD = 20.0, 3.0
"""A coefficient that was fitted on a column scaled down by the first would exceed the second on the raw column."""


class StepSignature(NamedTuple):
    """The input ``names`` and the input count of a step or a model, where it stores them."""

    names: tuple[str, ...] = ()
    width: int | None = None


def get_first_step(step: Any) -> Any:
    """Return ``step``, or the first transformer of a pipeline."""
    if get_class_name(step) == "Pipeline":
        return get_first_step(next(part for _, part in step.steps if not isinstance(part, str | None)))
    return get_first_step(step.estimator) if get_class_name(step) == "FrozenEstimator" else step


def get_step_signature(step: Any) -> StepSignature:
    if not hasattr(step := get_first_step(step), "n_features_in_"):
        return StepSignature()
    inputs = read_model_inputs(step)
    return StepSignature(tuple(item.name for item in inputs if item.name is not None), len(inputs))


def list_known_levels(model: Any) -> list[list[Any]]:
    """Return the level lists of the encoders in ``model``, and the fill values of its imputers of text."""
    level_lists = []
    for part in iter_records(model) if isinstance(model, Record) else iter_model_components(model):
        if isinstance(categories := getattr(part, "categories_", None), list):
            level_lists += [np.asarray(levels, object).tolist() for levels in categories]
        if get_class_name(part) == "SimpleImputer" and getattr(part, "statistics_", np.zeros(0)).dtype == object:
            level_lists.append(part.statistics_.tolist())
        if get_class_name(part) == "LabelEncoder" and part is model:
            level_lists.append(part.classes_.tolist())
    return level_lists


def get_output_names(step: Any, names: Sequence[str | None], width: int | None = None) -> list[str | None] | None:
    """Return the names that ``step`` gives its ``width`` outputs for the inputs ``names``, or None."""
    name, result = get_class_name(step), None
    if name == "Pipeline":
        parts = (part for _, part in step.steps if not isinstance(part, str | None))
        initial: list[str | None] | None = list(names)
        result = reduce(lambda current, part: current and get_output_names(part, current), parts, initial)
    elif name == "OneHotEncoder":
        result = [f"{names[index]}_{level}" for index, level in list_indicators(step)]
    elif not isinstance(step, Record) and None not in names and hasattr(step, "get_feature_names_out"):
        with suppress(Exception):  # Many transformers cannot name their outputs.
            result = list(map(str, step.get_feature_names_out(np.array(names, object))))
    elif name in SELECTORS and isinstance(step, Record):
        result = [names[index] for index in np.flatnonzero(SELECTORS[name](step)).tolist()]
    elif name in _ONE_TO_ONE_STEPS:
        result = list(names)
    return result if result and width in (None, len(result)) else None


def list_indicators(encoder: Any) -> list[tuple[int, Any]]:
    """Return the input index and the level of each output of the `OneHotEncoder` ``encoder``."""
    dropped_codes, indicators = getattr(encoder, "_drop_idx_after_grouping", encoder.drop_idx_), []
    infrequent_indices = getattr(encoder, "_infrequent_indices", None) or [None] * len(encoder.categories_)
    for index, (array, infrequent) in enumerate(zip(encoder.categories_, infrequent_indices, strict=True)):
        levels = array.tolist() if infrequent is None else [*np.delete(array, infrequent), "infrequent_sklearn"]
        dropped_code = None if dropped_codes is None else dropped_codes[index]
        indicators += [(index, level) for code, level in enumerate(levels) if code != dropped_code]
    return indicators


def compute_known_share(levels: Sequence[Any], known_levels: Sequence[Any]) -> float:
    """Return the number of ``levels`` in ``known_levels``, as a fraction of the shorter list."""
    indices = find_level_indices(levels, list(map(to_builtin_level, known_levels)))
    return sum(index is not None for index in indices) / max(min(len(levels), len(known_levels)), 1)


def describe_mismatches(step: Any, names: Sequence[str], arrays: Sequence[Any]) -> list[str | None]:
    """Compare the columns ``arrays`` with those that ``step`` was fitted on.

    Return an item for each column that gives evidence: None if it fits, and otherwise the difference.
    """
    step = get_first_step(step)
    results: list[str | None] = []
    if isinstance(categories := getattr(step, "categories_", None), list):
        for name, array, known in zip(names, arrays, categories, strict=True):
            if levels := list_levels(array):
                expected, actual = (format_list(map(format_level, items)) for items in (known.tolist(), levels))
                is_known = compute_known_share(levels, known.tolist()) > 0.5
                results.append(None if is_known else f"{quote_text(name)} has {actual}, not {expected}")
    elif (statistics := _compare_statistics(step, arrays)) is not None:
        fitted, actual_statistics, is_binary = statistics
        shifts, log_ratios = _measure_differences(fitted, actual_statistics)
        for index in np.flatnonzero(np.isfinite(shifts)).tolist():
            (center, spread), (actual_center, actual_spread) = fitted[:, index], actual_statistics[:, index]
            description = (
                f"{quote_text(names[index])} has the center {actual_center:.3g} and the spread {actual_spread:.3g}, "
                f"not {center:.3g} and {spread:.3g}"
            )
            if is_binary[index]:
                results += [] if 0 <= center <= 1 else [description]
            else:
                is_different = shifts[index] > _MAX_SHIFT or log_ratios[index] > np.log(_MAX_SPREAD_RATIO)
                results.append(description if is_different else None)
    return results


def find_better_order(step: Any, arrays: Sequence[Any]) -> list[int] | None:
    """Return an order of ``arrays`` that fits the statistics of the scaler ``step`` clearly better, or None."""
    statistics = _compare_statistics(get_first_step(step), arrays) if len(arrays) <= _MAX_REORDERED_COLUMNS else None
    if statistics is None:
        return None
    shifts, log_ratios = _measure_differences(statistics[0][:, :, None], statistics[1][:, None, :])
    costs = np.log1p(np.nan_to_num(shifts + log_ratios, posinf=1e9))
    order = linear_sum_assignment(costs)[1]
    current, best = costs.diagonal(), costs[np.arange(len(order)), order]
    is_better = (current - best).max() > _MIN_REORDERING_GAIN and best.sum() < current.sum() / 2
    return order.tolist() if is_better else None


def has_unscaled_thresholds(source: SourceModel, pairs: Mapping[int, Floats]) -> bool:
    """Return whether most thresholds lie in the range of the unscaled values, and not of the scaled ones.

    ``pairs`` maps an input index to its unscaled and its scaled values.
    """
    if source.function_trees:
        return False
    conditions, counts = source.concatenate_conditions(), np.zeros(3)
    inputs = np.repeat(conditions.features, conditions.edge_counts)
    for index, values in pairs.items():
        edges = conditions.edges[(inputs == index) & np.isfinite(conditions.edges)]
        counts += [len(edges), *(((edges >= np.nanmin(x)) & (edges <= np.nanmax(x))).sum() for x in values)]
    total, unscaled_count, scaled_count = counts
    return bool(scaled_count < total / 2 < unscaled_count)


def has_unscaled_coefficients(coefficients: Floats, pairs: Mapping[int, Floats]) -> bool:
    """Return whether log-odds ``coefficients`` are plausible for the large unscaled values in ``pairs``."""
    magnitudes = np.abs(coefficients).max(axis=0)[list(pairs)]
    unscaled, scaled = np.array([np.nanstd(values, axis=1) for values in pairs.values()]).T
    is_shrunken = (unscaled > _MIN_SHRINKAGE * scaled) & (magnitudes > 0)
    return bool(is_shrunken.any() and (magnitudes * unscaled < _MAX_LOG_ODDS_SPREAD).all())


def _measure_differences(fitted: Floats, actual: Floats) -> tuple[Floats, Floats]:
    """Return the shift of the centers in spreads, and the absolute log ratio of the spreads."""
    with np.errstate(all="ignore"):
        log_ratios = np.nan_to_num(np.abs(np.log(actual[1] / fitted[1])), posinf=0)
        return np.abs(actual[0] - fitted[0]) / np.fmax(fitted[1], actual[1]), log_ratios


def _compare_statistics(step: Any, arrays: Sequence[Any]) -> tuple[Floats, Floats, Any] | None:
    """Return the fitted centers and spreads of ``step``, those of ``arrays``, and which are binary."""
    name = get_class_name(step)
    measure: Callable[[Floats], Any]
    if name == "StandardScaler" and step.with_std:
        fitted, measure = (step.mean_, np.sqrt(step.var_)), lambda x: (x.mean(), x.std())
    elif name in ("MinMaxScaler", "QuantileTransformer"):
        low, high = (step.data_min_, step.data_max_) if name == "MinMaxScaler" else step.quantiles_[[0, -1]]
        fitted, measure = ((low + high) / 2, (high - low) / 2), lambda x: ((x.min() + x.max()) / 2, np.ptp(x) / 2)
    elif name == "RobustScaler" and step.with_centering and step.with_scaling:
        fitted = step.center_, np.where(step.scale_ == 1, np.nan, step.scale_)  # A range of 0 is stored as 1.
        measure = lambda x: (np.median(x), np.ptp(np.percentile(x, step.quantile_range)) or x.std())  # noqa: E731
    elif name == "MaxAbsScaler":
        fitted, measure = (step.max_abs_, step.max_abs_), lambda x: (np.abs(x).max(),) * 2
    elif name == "SimpleImputer" and step.strategy in ("mean", "median"):
        fitted, measure = (step.statistics_, step.statistics_ * np.nan), lambda x: (x.mean(), x.std())
    else:
        return None
    columns = [x[np.isfinite(x)] for x in to_matrix(arrays).T]
    actual = np.array([measure(x) if len(x) >= _MIN_ROWS else (np.nan, np.nan) for x in columns]).T
    return np.array(fitted, float), actual, np.array([np.isin(x, (0, 1)).all() for x in columns])
