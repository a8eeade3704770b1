"""The entry point that selects a builder for a table, a request and a model or predictions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.builders import measurement
from functree.analysis.builders.black_box import build_probe_analysis, measure_effects
from functree.analysis.builders.exact import build_exact_analysis, read_model
from functree.analysis.builders.preprocessed import assemble_object
from functree.analysis.builders.summary_tree import prepare_model_rows
from functree.analysis.builders.surrogate import fit_surrogate
from functree.analysis.findings import get_model_options
from functree.core.errors import InputError, Notice
from functree.model_io.artifacts import ModelFile
from functree.model_io.file_formats import OnnxFileError
from functree.model_io.fitted_objects import find_linear_scale, is_tree_model
from functree.model_io.model_input import build_model_input
from functree.model_io.source_model import NotExactError
from functree.preprocessing.constraints import resolve_constraints
from functree.preprocessing.predictions import Scores
from functree.preprocessing.roles import match_columns, resolve_prediction_columns
from functree.preprocessing.table_preparation import prepare_table
from functree.probing.probes import build_identity_sources, get_or_build_probes
from functree.schemas.requests import ExplainRequest
from functree.scoring.onnx_binding import OnnxBlackBox
from functree.scoring.onnx_estimator import OnnxEstimator
from functree.scoring.parsed_models import build_parsed_black_box
from functree.scoring.python_models import FunctionBlackBox
from functree.scoring.scorer import BlackBox
from functree.tables.limits import Limits
from functree.tables.table import Table
from functree_common.fields import Json
from functree_common.frames import Frame
from functree_common.model_inspection import contains_trees, is_onnx_session, match_input_columns, read_session_file
from functree_common.predictions import PredictFunction, get_predict_function
from functree_common.progress import enter_progress_span, get_progress_callback

_SEARCH_PROGRESS = 0.4
"""The progress fraction of an exact analysis at which the summary fit starts."""


def build_analysis(
    table: Table,
    request: ExplainRequest,
    model: Any = None,
    *,
    preprocessor: Sequence[Any] = (),
    predict: PredictFunction | None = None,
    frame: Frame | None = None,
    black_box: BlackBox | None = None,
    parent: Analysis | None = None,
    limits: Limits | None = None,
    threads: int = 1,
) -> Analysis:
    """Analyze ``model``, the function behind ``predict`` or ``black_box``, or else the request's
    outcome.

    ``model`` is a path, the bytes of a file, or a fitted object. An object and ``predict`` take
    rows in the format of ``frame``. ``parent`` is the surrogate to measure, if ``table`` holds its
    measurement probes. ``preprocessor`` lists the steps before ``model``, as files or objects.
    """
    if assembly := assemble_object(model, preprocessor, table, request, frame, limits):
        analysis = build_analysis(
            assembly.table, assembly.request, assembly.model, frame=frame, limits=limits, threads=threads
        )
        analysis.report.warnings += assembly.notices
        analysis.findings.model_options = get_model_options(request)
        return analysis
    if is_onnx_session(model):
        return _build_onnx_analysis(OnnxBlackBox(read_session_file(model), table, request, model), limits, threads)
    if model is not None and not isinstance(model, ModelFile):
        predict = get_predict_function(model)
    if predict is not None:
        if frame is None:
            table, frame = build_model_input(getattr(predict, "__self__", predict), table, request)
        black_box = FunctionBlackBox(predict, table, frame, request)
    if model is not None:
        try:
            return _build_model_analysis(table, request, model, preprocessor, frame, black_box, limits, threads)
        except OnnxFileError as file:
            if not preprocessor:
                return _build_onnx_analysis(OnnxBlackBox(file.content, table, request), limits, threads)
            graph = OnnxEstimator(file.content)
        return build_analysis(table, request, graph, preprocessor=preprocessor, limits=limits, threads=threads)
    if parent is not None:
        measured = measure_effects(
            parent, table, build_identity_sources(table), request, black_box.score_probes if black_box else None
        )
        measured.report.id, measured.report.name = None, request.name or parent.report.name
        return measured
    if black_box is not None:
        return build_probe_analysis(table, request, black_box, limits, threads)
    training, read_options = prepare_table(table, request), table.read_options
    del table  # Free the memory for the fit.
    analysis = fit_surrogate(training, request, read_options, threads)
    try:
        if training.source == "probes":
            measurement.prepare_measurement(analysis, request.probe_rows)
    except InputError as error:
        return measurement.add_not_measured_notice(analysis, error)
    return analysis


def check_build_inputs(
    table: Table,
    request: ExplainRequest,
    model: ModelFile | None = None,
    *,
    preprocessor: Sequence[ModelFile] = (),
    has_scorer: bool = False,
    parent: Analysis | None = None,
    limits: Limits | None = None,
    scratch_directory: Path | None = None,
) -> None:
    """Raise the errors that ``build_analysis`` would raise, without fitting.

    ``has_scorer`` means that a model will be called for the predictions.
    """
    if model is not None:
        try:
            matched, _ = read_model(model, table, request, None, limits, 1, scratch_directory, preprocessor)
        except OnnxFileError as file:
            if preprocessor:
                estimator = OnnxEstimator(file.content)
                assemble_object(estimator, preprocessor, table, request, None, limits, scratch_directory)
                return
            graph = OnnxBlackBox(file.content, table, request)
            check_build_inputs(graph.table, graph.request, has_scorer=True, limits=limits)
        else:
            prepare_model_rows(matched, request)
    elif table.splices is None or table.splices.design is None:
        scores = None
        if has_scorer:
            table = get_or_build_probes(table, request, limits)[0]
            scores = Scores(np.linspace(0.25, 0.75, table.frame.height))
            request = request.model_copy(update={"classes": None})
        training = prepare_table(table, request, scores)
        resolve_constraints(request.options, training.features, training.excluded_columns)
    elif parent is not None and not has_scorer:
        measurement.add_round(parent, table.splices.design, request)


def _build_onnx_analysis(graph: OnnxBlackBox, limits: Limits | None, threads: int) -> Analysis:
    analysis = build_probe_analysis(graph.table, graph.request, graph, limits, threads)
    analysis.report.warnings += graph.notices
    return analysis


def _build_model_analysis(
    table: Table,
    request: ExplainRequest,
    model: Any,
    preprocessor: Sequence[ModelFile],
    frame: Frame | None,
    black_box: BlackBox | None,
    limits: Limits | None,
    threads: int,
) -> Analysis:
    """Analyze ``model`` exactly if its trees can be read, otherwise through probes."""

    def build_with_probes(request: ExplainRequest, black_box: BlackBox | None, reason: str = "") -> Analysis:
        """Analyze through probes, ignoring verification scores and columns that are not model inputs."""
        ignore, names = [*request.ignore, *resolve_prediction_columns(table, request)], table.frame.columns
        model_columns = match_columns(table, request.model_columns or (), "model_columns")
        if request.features is None and (inputs := model_columns or match_input_columns(model, names)):
            ignore += [name for name in names if name not in inputs]
        changes = {"ignore": ignore, "prediction_column": None, "predictions": None}
        request = request.model_copy(update=changes)
        analysis = build_analysis(table, request, black_box=black_box, limits=limits, threads=threads)
        if reason:
            message = f"The model was explained through probes, and not exactly. {reason}"
            analysis.report.warnings.append(Notice("not_exact", message))
        return analysis

    linear_scale = None if isinstance(model, ModelFile) else find_linear_scale(model)
    if not (isinstance(model, ModelFile) or linear_scale or is_tree_model(model)):
        reason = f"It holds trees, but a {type(model).__name__} is not read as their plain sum."
        return build_with_probes(request, black_box, reason if contains_trees(model) else "")
    get_progress_callback("reading")(0.0)
    try:
        matched, checked_row_count = read_model(
            model, table, request, frame, limits, threads, preprocessor=preprocessor
        )
    except NotExactError as error:
        if linear_scale == "log" and request.scale == "auto":
            request = request.model_copy(update={"scale": linear_scale})
        try:
            return build_with_probes(request, black_box, str(error))
        except Exception as probe_error:
            probe_error.add_note(f"The model's trees could not be read either. {error}")
            raise
    table, scale, scoring = matched.table, matched.model.scale, matched.scoring
    calibration = matched.source.calibration
    if (request.scale == "auto" or (request.scale == scale and not calibration)) and not scoring:
        with enter_progress_span(0.0, _SEARCH_PROGRESS if request.summary_tree else 1.0):
            analysis = build_exact_analysis(matched, checked_row_count, request, threads)
        with enter_progress_span(_SEARCH_PROGRESS if request.summary_tree else 1.0, 1.0):
            return analysis.ensure_summary() if request.summary_tree else analysis
    reason = f"Its trees add up on the {scale} scale, not the {request.scale} scale."
    if calibration:
        reason = "With `scale` set, its calibrated probability is explained, which is not a sum of trees."
    changes: Json = {"features": matched.columns, "ignore": []}
    changes |= {"scale": scale} if request.scale == "auto" and matched.source.link not in ("unknown", "log1p") else {}
    reason = scoring.reason if scoring else reason
    analysis = build_with_probes(request.model_copy(update=changes), build_parsed_black_box(matched), reason)
    analysis.report.warnings += [notice for notice in matched.notices if notice not in analysis.report.warnings]
    return analysis
