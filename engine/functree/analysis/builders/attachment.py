"""``attach_model``, which gives a stored analysis its model again, after checking that it is the explained one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.builders.preprocessed import assemble_object
from functree.analysis.evidence.error_bounds import get_lowest_r2
from functree.analysis.outcome_units import get_link
from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.links import apply_inverse_link
from functree.core.names import format_list
from functree.model_io.artifacts import ModelFile
from functree.model_io.binding import MatchedModel
from functree.model_io.file_formats import OnnxFileError
from functree.model_io.loader import load_model_file, load_model_object
from functree.model_io.model_input import build_model_input
from functree.model_io.preprocessors.assembly import PreprocessedModel
from functree.model_io.source_model import NotExactError
from functree.preprocessing.reference import sample_rows
from functree.probing.layout import build_layout
from functree.probing.probes import build_identity_sources
from functree.schemas.requests import ExplainRequest
from functree.scoring.frames import build_frame
from functree.scoring.onnx_binding import OnnxBlackBox
from functree.scoring.onnx_estimator import OnnxEstimator
from functree.scoring.onnx_models import OnnxScorer
from functree.scoring.parsed_models import ParsedModelScorer
from functree.scoring.python_models import FunctionBlackBox, FunctionScorer
from functree.scoring.scorer import BlackBox, ModelFunction, Scorer, decode_table, find_changed_rows
from functree.scoring.signature import FrameFormat, ModelSignature, build_signature
from functree.tables.limits import Limits
from functree.tables.table import Table
from functree_common.frames import Frame
from functree_common.model_inspection import is_onnx_session, read_session_file
from functree_common.predictions import PredictFunction, get_predict_function

_SAMPLE_ROWS = 2000
"""The reference rows on which a model is read again, or on which its signature is derived."""
_MAX_RESIDUAL_RATIO, _MAX_RESIDUAL_EXCESS = 3.0, 0.01
"""Without stored predictions, 1 - R² of the surrogate may be this multiple of the reported one, plus this excess."""
_UNVERIFIED_NOTICE = Notice(
    "model_unverified",
    "The explanation stores none of the model's predictions, so the model was compared only with the function tree. "
    "A similar model, such as a retrained one, would also be accepted.",
)


def attach_model(
    analysis: Analysis,
    model: Any = None,
    *,
    preprocessor: Sequence[Any] = (),
    predict: PredictFunction | None = None,
    scorer: Scorer | None = None,
    verify: bool = True,
    limits: Limits | None = None,
    scratch_directory: Path | None = None,
) -> Analysis:
    """Return ``analysis`` with a scorer for ``model`` (a file or a fitted object), ``predict`` or ``scorer``.

    Raise ``InputError`` if the model does not reproduce the stored predictions. ``verify=False`` skips that check, and
    requires the model in the form in which it was explained. An exact analysis needs no scorer, so it is only checked.
    """
    if analysis.report.source == "target":
        raise InputError("The explanation was fitted to a `target`, so it has no model to call.")
    if analysis.model.exact and not verify:
        return analysis
    if analysis.report.exposure is not None and not (analysis.model.exact and model is not None):
        raise InputError("With `exposure`, the explanation is of a rate, which the model does not return.")
    signature, matched = analysis.findings.signature, None
    if model is not None:
        table, request = _build_sample_table(analysis), _build_request(analysis)
        if assembly := assemble_object(model, preprocessor, table, request, None, limits, scratch_directory, False):
            model = assembly.model
    if is_onnx_session(model):
        return _attach_graph(analysis, read_session_file(model), verify)
    if isinstance(model, ModelFile):
        try:
            matched = load_model_file(
                model, table, request, limits, scratch_directory, preprocessor=preprocessor, validate=False
            )[0]
        except OnnxFileError as file:
            if preprocessor:
                graph = OnnxEstimator(file.content)
                return attach_model(analysis, graph, preprocessor=preprocessor, verify=verify, limits=limits)
            return _attach_graph(analysis, file.content, verify)
        except NotExactError as error:
            raise InputError(str(error), error.code) from None
        scorer = ParsedModelScorer(matched)
    elif model is not None:
        predict = get_predict_function(model)
    if analysis.model.exact and model is not None:
        _check_margins(analysis, matched or _read_object(analysis, model))
        return analysis
    errors = []
    if signature and (predict is None or _get_python_format(analysis)):
        attached = _replace_scorer(analysis, scorer if predict is None else FunctionScorer(predict), signature)
        try:
            return _verify_scorer(attached) if verify else attached
        except InputError as error:  # The model may be in another form, such as a classifier instead of a function.
            errors.append(error)
    for table, black_box in _iter_black_boxes(analysis, predict, scorer):
        try:
            attached = _replace_scorer(analysis, black_box.scorer, _derive_signature(analysis, table, black_box))
            attached = _verify_scorer(attached)
        except InputError as error:
            errors.append(error)
        else:
            return analysis if analysis.model.exact else attached
    raise next((failure for failure in errors if failure.code == "model_mismatch"), errors[0])


def _get_python_format(analysis: Analysis) -> FrameFormat | None:
    """Return the format of the frame on which a Python model was explained, if there was one."""
    frame_format = analysis.findings.signature.frame if analysis.findings.signature else None
    return frame_format if frame_format and frame_format.library != "onnx" else None


def _attach_graph(analysis: Analysis, content: bytes, verify: bool) -> Analysis:
    """Attach the ONNX graph in ``content``, which may be a conversion of the explained model."""
    signature = analysis.findings.signature
    if signature is None or signature.frame is None or signature.frame.library != "onnx":
        graph = OnnxBlackBox(content, _build_sample_table(analysis), _build_request(analysis))
        signature, verify = _derive_signature(analysis, graph.table, graph), True
    attached = _replace_scorer(analysis, OnnxScorer(content), signature)
    attached = _verify_scorer(attached) if verify else attached
    return analysis if analysis.model.exact else attached


def _replace_scorer(analysis: Analysis, scorer: Scorer | None, signature: ModelSignature) -> Analysis:
    attached = replace(analysis, scorer=scorer, findings=analysis.findings.model_copy(update={"signature": signature}))
    vars(attached)["explainer"] = analysis.explainer
    return attached


def _build_request(analysis: Analysis, model: Any = None) -> ExplainRequest:
    """Return the request with which ``model`` is bound to the table of ``_build_sample_table``."""
    one_hot = {feature.name: list(feature.indicators) for feature in analysis.features if feature.indicators}
    categorical = [feature.name for feature in analysis.features if feature.levels and not feature.indicators]
    fields = {"one_hot": one_hot, "categorical": categorical} | analysis.findings.model_options
    if isinstance(model, PreprocessedModel):
        fields |= {"model_columns": model.feature_names_in_, "model_rounds": None}
    return ExplainRequest.model_validate(fields)


def _build_sample_table(analysis: Analysis) -> Table:
    """Return reference rows as model inputs, followed by rows in which every level occurs."""
    x, features = analysis.reference.x, analysis.features
    level_counts = [len(feature.levels) for feature in features]
    level_rows = np.repeat(x[:1], max(level_counts), axis=0)
    for column in np.flatnonzero(level_counts):
        level_rows[:, column] = np.arange(len(level_rows)) % level_counts[column]
    x = np.vstack([x[sample_rows(len(x), _SAMPLE_ROWS)], level_rows])
    if (signature := analysis.findings.signature) is None:
        return decode_table(features, x)
    x = np.hstack([x, np.tile(np.array(signature.fixed_codes, float), (len(x), 1))])
    return decode_table((*features, *map(Feature.from_dict, signature.fixed_inputs)), x, signature.inputs)


def _read_object(analysis: Analysis, model: Any) -> MatchedModel:
    request = _build_request(analysis, model)
    table, frame = build_model_input(model, _build_sample_table(analysis), request)
    try:
        return load_model_object(model, frame, table, request)[0]
    except NotExactError as error:
        raise _make_mismatch_error(f"That model was read exactly, and this one cannot be. {error}") from None


def _check_margins(analysis: Analysis, matched: MatchedModel) -> None:
    """Raise ``InputError`` unless ``matched`` has the margins of the exact ``analysis``."""
    outputs, model_outputs = list(analysis.model.trees), list(matched.model.trees)
    margins = matched.predict_margins(matched.x)
    if set(outputs) <= set(model_outputs):
        margins = margins[:, [model_outputs.index(name) for name in outputs]]
    elif len(outputs) != len(model_outputs):
        raise _make_mismatch_error(f"Its outputs are {format_list(model_outputs)}, not {format_list(outputs)}.")
    expected = analysis.explainer.predict(analysis.encode_table(matched.table)[0])
    if analysis.report.exposure is not None:  # The explained intercept is that of an exposure of 1.
        margins += (expected - margins).mean(axis=0)
    _check_predictions(margins, expected)


def _iter_black_boxes(
    analysis: Analysis, predict: PredictFunction | None, scorer: Scorer | None
) -> Iterator[tuple[Table, BlackBox]]:
    """Yield a sample table with each way to call the model on it. The frame type of ``predict`` may be unknown."""
    model = getattr(predict, "__self__", predict)
    table, request = _build_sample_table(analysis), _build_request(analysis, model)
    if predict is not None and (frame_format := _get_python_format(analysis)):
        yield table, FunctionBlackBox(predict, table, build_frame(table, frame_format), request)
    elif predict is not None:
        table, frame = build_model_input(model, table, request)
        frames: list[Frame] = [frame, table.frame, frame.to_numpy()]
        yield from ((table, FunctionBlackBox(predict, table, frame, request)) for frame in frames)
    elif scorer is not None:
        inputs = ModelSignature(inputs=table.frame.columns, outputs={}, prediction_width=0, classes=request.classes)
        yield table, BlackBox(lambda *_: scorer.score_table(table, inputs), scorer)
    else:
        raise TypeError("attach_model requires model, predict or scorer.")


def _derive_signature(analysis: Analysis, table: Table, black_box: BlackBox) -> ModelSignature:
    """Return the signature of ``black_box`` on ``table``, with the stored predictions and bounds, if there are any."""
    sources, stored, outputs = build_identity_sources(table), analysis.findings.signature, list(analysis.model.trees)
    try:
        scores = black_box.score_probes(sources, lambda _: None)
    except Exception as error:
        left_out = [] if stored else analysis.findings.left_out
        hint = f" The explanation does not store the values of {format_list(left_out)}." if left_out else ""
        message = f"The model failed on the reference rows: {type(error).__name__}: {str(error).rstrip('.')}.{hint}"
        raise InputError(message, "model_error") from error
    signature = build_signature(table, scores, analysis.features, outputs, _build_request(analysis).classes)
    signature = black_box.complete_signature(signature, sources)
    if isinstance(black_box, FunctionBlackBox):
        signature.frame = _get_python_format(analysis) or signature.frame
    if stored:
        signature.known_rows, signature.known_outcomes = stored.known_rows, stored.known_outcomes
        for name, mapping in signature.outputs.items():
            mapping.bounds, mapping.is_saturated = stored.outputs[name].bounds, stored.outputs[name].is_saturated
    return signature


def _verify_scorer(analysis: Analysis) -> Analysis:
    """Return ``analysis`` if its scorer reproduces the best record of the model's predictions that it stores."""
    function, x = analysis.model_function, analysis.reference.x
    assert function is not None
    sample = x[sample_rows(len(x), _SAMPLE_ROWS)]
    if rows := function.signature.known_rows:
        _check_predictions(function.predict_outcomes(x[rows]), np.array(function.signature.known_outcomes))
    elif analysis.model.exact:
        expected = apply_inverse_link(analysis.explainer.predict(sample), get_link(analysis))
        _check_predictions(function.predict_outcomes(sample), expected)
    elif analysis.measurements:
        measured_rows, expected = _get_measured_outcomes(analysis)
        outcomes = function.predict_outcomes(x[measured_rows])
        # The measurements hold no value, or a bound, for a prediction whose margin is infinite.
        is_bound = np.isin(outcomes, {"identity": [], "log": [0], "logit": [0, 1]}[function.scale])
        is_unknown = np.isnan(expected) | (is_bound & (np.abs(outcomes - expected) < 0.05))
        _check_predictions(outcomes, np.where(is_unknown, outcomes, expected))
    else:
        _check_fidelity(analysis, function, sample)
        warnings = list(dict.fromkeys([*analysis.report.warnings, _UNVERIFIED_NOTICE]))
        return replace(analysis, report=analysis.report.model_copy(update={"warnings": warnings}))
    return analysis


def _get_measured_outcomes(analysis: Analysis) -> tuple[Ints, Floats]:
    """Return the reference rows that the first round of measurements scored, and their predictions."""
    assert analysis.measurements is not None
    design, scores, rounded_scores = analysis.measurements.rounds[0]
    rows = build_layout(design, analysis.reference.x).real_rows
    means = np.array([analysis.explainer.get_effects(name).mean for name in analysis.model.trees])
    margins = (scores if rounded_scores is None else rounded_scores)[:, : len(rows)].T + means
    return rows, apply_inverse_link(margins, analysis.model.scale)


def _check_fidelity(analysis: Analysis, function: ModelFunction, x: Floats) -> None:
    """Raise ``InputError`` if the surrogate fits ``function`` much worse than it fitted the explained model."""
    outcomes = function.predict_outcomes(x)
    fitted = apply_inverse_link(analysis.explainer.predict(x), function.scale)
    for output, actual, expected in zip(analysis.report.outputs, outcomes.T, fitted.T, strict=True):
        r2 = get_lowest_r2(output.fidelity)
        max_share = min(_MAX_RESIDUAL_RATIO * (1 - r2) + _MAX_RESIDUAL_EXCESS, 1.0)
        if np.mean((actual - expected) ** 2) > max_share * actual.var() + 1e-12:
            raise _make_mismatch_error(f"The function tree had an R² of {r2:.3f}, and fits this model much worse.")


def _check_predictions(actual: Floats, expected: Floats) -> None:
    if (is_changed := find_changed_rows(actual, expected)).any():
        index = np.unravel_index(np.abs(actual - expected).argmax(), actual.shape)
        raise _make_mismatch_error(
            f"Its predictions differ for {is_changed.sum():,} of {len(actual):,} reference rows: one is "
            f"{actual[index]:.6g}, and was {expected[index]:.6g}."
        )


def _make_mismatch_error(detail: str) -> InputError:
    return InputError(f"This is not the model that was explained. {detail}", "model_mismatch")
