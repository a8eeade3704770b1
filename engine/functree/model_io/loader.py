"""Entry points that load a model from a file or an object, bind it to a table, and validate it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError, Notice
from functree.core.names import format_list
from functree.model_io.artifacts import ModelFile, open_model, open_preprocessor
from functree.model_io.binding import MatchedModel, bind_model, predict_model_margins
from functree.model_io.column_matching import resolve_input_columns
from functree.model_io.fitted_objects import get_fitted_column_names, is_booster, read_object
from functree.model_io.format_versions import describe_newer_format
from functree.model_io.input_matrix import get_frame_levels
from functree.model_io.pickles.bundles import select_feature_names
from functree.model_io.pickles.records import Record, get_class_keys
from functree.model_io.preprocessors.assembly import PreprocessedModel, assemble_model
from functree.model_io.sklearn.pipeline_alignment import align_to_raw_columns
from functree.model_io.sklearn.record_reader import read_record
from functree.model_io.sklearn.tabulation import PipelineEvaluator, is_pandas
from functree.model_io.source_model import NotExactError, SourceModel
from functree.model_io.validation.known_predictions import apply_known_predictions, matches_known_predictions
from functree.model_io.validation.missing_sentinels import check_missing_sentinels
from functree.model_io.validation.scaling_check import check_scaling, iter_scaling_notices
from functree.model_io.validation.score_comparison import find_mismatched_rows
from functree.model_io.validation.unit_check import check_units
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, sample_rows
from functree.preprocessing.roles import match_columns, resolve_feature_names, resolve_prediction_columns
from functree.schemas.requests import ExplainRequest
from functree.tables.limits import Limits
from functree.tables.table import Table
from functree_common.frames import Frame, gather_columns
from functree_common.model_inspection import match_input_columns
from functree_common.predictions import get_predict_function

_SPLICED_ROW_COUNT = 2000
_MAX_ROUNDING_ERROR = 0.02
"""In log-odds. A calibration reaches it where XGBoost's probability is within 6e-6 of 1."""
_VALIDATION_HINT = "To validate the parsed model, pass the model's predictions for these rows in `prediction_column`."


def load_model_file(
    file: ModelFile,
    table: Table,
    request: ExplainRequest,
    limits: Limits | None = None,
    scratch_directory: Path | None = None,
    *,
    preprocessor: Sequence[ModelFile] = (),
    validate: bool = True,
) -> tuple[MatchedModel, int]:
    """Load the model in ``file``, after the steps in the files ``preprocessor``, and bind it to ``table``.

    Return it and the number of rows on which it was checked against known predictions. ``validate=False`` skips the
    checks, for a file that has passed them on the original table.
    """
    limits, class_labels = limits or Limits(), None
    artifact = open_model(file, request.model_rounds, limits, scratch_directory)
    model, signature, notices, _ = artifact
    bundles = artifact.list_bundles([open_preprocessor(step, limits, scratch_directory) for step in preprocessor])
    if assembly := assemble_model(model, bundles, table, request, validate=validate):
        model, table, request, assembly_notices, class_labels = assembly
        signature, notices = (), (*notices, *assembly_notices)
    elif preprocessor:
        signature = select_feature_names(model, [item for bundle in bundles for item in bundle.name_lists])
    saved_model = model
    if isinstance(model, Record):
        model, table, request = read_record(model, signature, table, request)
    source = replace(model.apply_input_names(signature), notices=(*model.notices, *notices))
    source = replace(source, classes=class_labels or source.classes)
    matched = _drop_redundant_scoring(bind_model(source, table, request))
    if not validate:
        return matched, 0
    matched, checked_row_count = apply_known_predictions(matched, request)
    if source.unknown_fields:
        cause = describe_newer_format(source.writer, source.unknown_fields)
        if not checked_row_count:
            raise NotExactError(f"{cause} Unknown fields may change its predictions. {_VALIDATION_HINT}")
        message = f"{cause} The parsed model matches the known predictions of {checked_row_count:,} rows."
        matched.notices.append(Notice("unknown_fields", message))
    if not checked_row_count:
        by_position = any(notice.code == "columns_by_position" for notice in matched.notices)
        _check_table(saved_model, matched, by_position)
        matched.notices.extend(_iter_unverified_notices(matched))
    return matched, checked_row_count


def load_model_object(
    model: Any, frame: Frame, table: Table, request: ExplainRequest, threads: int = 1, *, check_table: bool = False
) -> tuple[MatchedModel, int]:
    """Bind the fitted ``model`` to ``table``, and return it with the number of checked rows.

    ``table`` was read from ``frame``. The model is checked on real and spliced rows. With
    ``check_table``, a table that does not fit the model's splits is rejected.
    """
    if request.model_rounds is not None:
        raise InputError("`model_rounds` requires a model file. An object uses the same rounds as its `predict`.")
    candidate_names = resolve_feature_names(table, request, resolve_prediction_columns(table, request))
    fitted_names = None if isinstance(frame, np.ndarray) else get_fitted_column_names(model)
    names = request.model_columns
    if not names and fitted_names:
        names = match_input_columns(model, table.frame.columns) or fitted_names
    try:
        names = match_columns(table, names, "model") if names else candidate_names
        rows = _gather_rows(frame, table, dict.fromkeys(names, np.arange(len(frame))))
        source = _read_source_model(model, _restore_fitted_names(model, rows) if request.model_columns else rows)
        if isinstance(model, PreprocessedModel):
            source = replace(source, classes=model.class_labels or source.classes)
        by_position = isinstance(frame, np.ndarray) or all(model_input.name is None for model_input in source.inputs)
        if by_position:
            request = request.model_copy(update={"model_columns": names})
        matched = bind_model(_apply_frame_categories(source, frame, table, request), table, request)
    except InputError as error:
        raise NotExactError(str(error)) from error
    matched = _drop_redundant_scoring(matched)
    names = matched.columns if is_booster(model) else names
    if matched.scoring:
        try:
            if check_table:
                _check_table(model, matched, by_position)
        except InputError:
            data = _gather_rows(frame, table, dict.fromkeys(names, np.arange(len(frame))))
            if not matches_known_predictions(matched, request, _predict_with_object(model, data, matched)):
                raise
        raise NotExactError(matched.scoring.reason)
    checked_row_count = _verify_object_predictions(model, matched, frame, names, threads)
    matched, known_row_count = apply_known_predictions(matched, request)
    if check_table and not known_row_count:
        _check_table(model, matched, by_position)
    return matched, checked_row_count + known_row_count


def _read_source_model(model: Any, rows: Frame) -> SourceModel:
    """Read the fitted ``model`` as trees over the raw columns of ``rows``."""
    try:
        parsed_object = read_object(model, lambda: rows)
    except (AttributeError, KeyError) as error:
        message = f"The {type(model).__name__} is not fitted, or is from an unsupported release ({error})."
        raise NotExactError(message) from error
    if parsed_object.is_direct:
        return parsed_object.source
    evaluator = PipelineEvaluator(parsed_object.to_matrix, rows, parsed_object.source)
    return align_to_raw_columns(parsed_object.source, evaluator, parsed_object.known_values)


def _drop_redundant_scoring(matched: MatchedModel) -> MatchedModel:
    """Drop a scoring that equals the sum of the trees on real and spliced rows."""
    if matched.scoring is None or matched.scoring.bound_rounding_error is None:
        return matched
    x = np.take_along_axis(matched.x, _draw_row_indices(matched)[:, :-1], axis=0)
    error = matched.scoring.bound_rounding_error(predict_model_margins(matched.model, x)).max()
    return replace(matched, scoring=None) if error <= _MAX_ROUNDING_ERROR else matched


def _check_table(model: Any, matched: MatchedModel, by_position: bool) -> None:
    """Reject a table that does not fit the splits. ``model`` is a source, a record or an object.

    Splits that were aligned through a pipeline's steps, as in an export, do not retain XGBoost's
    default directions, and the steps already define which values are missing.
    """
    check_units(matched.model, matched.x, by_position=by_position)
    if matched.source.function_trees:
        check_scaling(matched)
    is_file = isinstance(model, SourceModel)
    if matched.source.kind == "XGBoost" and (model.writer.startswith("XGBoost") if is_file else is_booster(model)):
        is_wrapper = not is_file and ("xgboost", "Booster") not in get_class_keys(model)
        check_missing_sentinels(matched, zeros_only=is_wrapper, is_object=not isinstance(model, SourceModel | Record))


def _iter_unverified_notices(matched: MatchedModel) -> Iterator[Notice]:
    """Yield a notice for each risk in ``matched`` that known predictions would rule out."""
    source = matched.source
    yield from iter_scaling_notices(matched)
    if source.opaque_steps:
        message = (
            f"The pipeline's {format_list(source.opaque_steps)} could be evaluated only on the rows passed to "
            "`export_model`. On other values the file may differ from the pipeline."
        )
        yield Notice("export_unchecked", f"{message} {_VALIDATION_HINT}")
    if source.newer_release:
        message = f"The model file was written by {source.newer_release}, which functree was not tested on."
        yield Notice("newer_release", f"{message} {_VALIDATION_HINT}")


def _gather_rows(frame: Frame, table: Table, row_indices: dict[str, Ints]) -> Frame:
    """Return a frame that takes each column of ``frame`` at its ``row_indices``."""
    column_indices = {name: index for index, name in enumerate(table.frame.columns)}
    return gather_columns(frame, {column_indices[name]: indices for name, indices in row_indices.items()})


def _restore_fitted_names(model: Any, rows: Frame) -> Frame:
    """Give the gathered ``rows``, which are in the order of the inputs of ``model``, the names of those inputs."""
    fitted_names = None if isinstance(rows, np.ndarray) else get_fitted_column_names(model)
    if fitted_names and len(fitted_names) == len(rows.columns) and set(fitted_names) != set(rows.columns):
        rows.columns = fitted_names
    return rows


def _apply_frame_categories(source: SourceModel, frame: Frame, table: Table, request: ExplainRequest) -> SourceModel:
    """Return ``source`` with the categories of ``frame`` for the inputs that lack levels.

    Before release 3.1, XGBoost uses the codes of whichever categories a frame has.
    """
    if source.kind != "XGBoost" or source.find_levels or not (levels_by_index := get_frame_levels(frame)):
        return source
    levels = {table.frame.columns[index]: categories for index, categories in levels_by_index.items()}
    pairs = zip(source.inputs, resolve_input_columns(source, table, request)[0], strict=True)
    inputs = (
        replace(item, levels=levels.get(name or "")) if item.categorical and not item.levels else item
        for item, name in pairs
    )
    return replace(source, inputs=tuple(inputs))


def _verify_object_predictions(model: Any, matched: MatchedModel, frame: Frame, names: list[str], threads: int) -> int:
    """Check that ``matched`` predicts as ``model`` does, and return the number of rows checked.

    Spliced rows detect a step that mixes columns, or a split that the real rows never reach.
    """
    features, rows = matched.model.features, _draw_row_indices(matched)
    feature_indices = {name: j for j, feature in enumerate(features) for name in feature.indicators or (feature.name,)}
    data = _gather_rows(frame, matched.table, {name: rows[:, feature_indices.get(name, -1)] for name in names})
    x = np.take_along_axis(matched.x, rows[:, :-1], axis=0)
    margins = matched.predict_margins(x, threads)
    is_mismatch = find_mismatched_rows(matched, margins, _predict_with_object(model, data, matched))
    if is_mismatch is None or is_mismatch.any():
        detail = "in their shape" if is_mismatch is None else f"on {is_mismatch.sum():,} of {len(x):,} rows"
        raise NotExactError(f"The sums of its trees or terms differ from the model's predictions {detail}.")
    return len(x)


def _draw_row_indices(matched: MatchedModel) -> Ints:
    """Return real rows and then splices, as a row index per feature and one for other columns."""
    rng, real_indices = np.random.default_rng(0), sample_rows(len(matched.x), MAX_REFERENCE_ROWS)
    shape = (_SPLICED_ROW_COUNT, len(matched.model.features) + 1)
    return np.vstack([np.repeat(real_indices[:, None], shape[1], axis=1), rng.choice(real_indices, shape)])


def _predict_with_object(model: Any, data: Frame, matched: MatchedModel) -> Floats:
    """Return the predictions of the fitted ``model`` for ``data``."""
    data = _restore_fitted_names(model, data)
    if is_booster(model) and is_pandas(data):
        data = _cast_to_categories(data, matched)
    has_only_margins = matched.source.function_trees and matched.source.link == "unknown"
    predictions = np.asarray(
        (model.decision_function if has_only_margins else get_predict_function(model))(data), float
    )
    # A multi-output classifier returns a table of two classes for each target.
    return predictions[:, :, -1].T if predictions.ndim == 3 else predictions


def _cast_to_categories(data: Frame, matched: MatchedModel) -> Frame:
    """Cast the text columns of ``data``, and those with model levels, to the category dtype.

    A booster accepts those columns only as categories.
    """
    columns = [column for column, dtype in data.dtypes.items() if dtype.kind == "O"]
    if matched.source.find_levels and all(matched.inputs):
        levels = matched.source.find_levels(matched.inputs, matched.inputs)
        columns += [column for column, column_levels in zip(data.columns, levels, strict=True) if column_levels]
    return data.astype(dict.fromkeys(columns, "category"))
