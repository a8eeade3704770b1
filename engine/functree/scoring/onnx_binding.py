"""Matching of an ONNX graph to a table, and its validation on the table's rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import Notice
from functree.core.features import Level, format_level
from functree.core.names import format_list, quote_text
from functree.model_io.column_matching import resolve_input_columns
from functree.model_io.level_matching import find_level_indices
from functree.model_io.source_model import ModelInput, SourceModel, make_mismatch_error
from functree.model_io.validation.known_predictions import MAX_MISMATCH_FRACTION
from functree.model_io.validation.score_comparison import estimate_rounding_tolerance
from functree.preprocessing.columns import to_columns
from functree.preprocessing.predictions import Scores
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.roles import match_columns, resolve_feature_names, resolve_prediction_columns
from functree.probing.probes import Sources, gather_probe_frame
from functree.schemas.requests import ExplainRequest
from functree.scoring.onnx_child import run_session
from functree.scoring.onnx_models import (
    DTYPES,
    OnnxInput,
    OnnxScorer,
    build_feeds,
    extract_predictions,
    list_inputs,
    select_classes,
)
from functree.scoring.scorer import BlackBox
from functree.scoring.signature import ColumnFormat, FrameFormat, ModelSignature
from functree.tables.category_matching import rematch_categories
from functree.tables.table import Table

_CHECKED_ROW_COUNT = 2000
_TOLERANCE = 1e-3
"""The error allowed for a graph that computes in float32, relative to the range of its predictions."""
_MISSING_SPELLINGS = ("nan", "None", "<NA>")
"""How converters write a missing value that an encoder has as a category."""
_MISSING_VALUE_OPERATORS = ("Imputer", "IsNaN", "TreeEnsemble")


class OnnxBlackBox(BlackBox):
    """The graph in ``content``, bound to a table.

    ``table`` is that table reparsed with the graph's levels, and ``request`` has its inputs as the features.
    ``session`` is the `InferenceSession` from which ``content`` was read, if any.
    """

    scorer: OnnxScorer

    def __init__(self, content: bytes, table: Table, request: ExplainRequest, session: Any = None):
        self.scorer = OnnxScorer(content)
        self._description = description = self.scorer.describe_graph()
        candidate_names = resolve_feature_names(table, request, resolve_prediction_columns(table, request))
        inputs = list_inputs(description, len(request.model_columns or candidate_names))
        names, self.notices = _match_inputs(inputs, table, request)
        dtypes = dict(zip(names, (item.dtype for item in inputs for _ in range(item.column_count)), strict=True))
        text_names = [name for name in names if dtypes[name] == "object"]
        model_levels = request.model_levels or {}
        levels = dict(zip(match_columns(table, model_levels, "model_levels"), model_levels.values(), strict=True))
        vocabularies = dict.fromkeys(text_names, description.vocabularies)
        self.table = rematch_categories(table, {name: [levels[name]] for name in levels} | vocabularies)
        columns = {name: self._describe_column(name, dtypes[name], levels.get(name)) for name in names}
        self._format = FrameFormat(library="onnx", columns=columns)
        rows = sample_rows(table.frame.height, _CHECKED_ROW_COUNT)
        sample = self._gather_rows(dict.fromkeys(names, rows))
        scores, output_name, are_decisions = self.scorer.predict_table(sample, self._format)
        if session is not None:
            self._check_session(session, sample, scores)
        self.notices += _check_known_predictions(table, request, rows, scores)
        changes: dict[str, Any] = {"features": names, "ignore": []}
        if are_decisions:
            labels, requested_labels = (
                list(map(format_level, c or ())) for c in (description.classes, request.classes)
            )
            if len(labels) == 2 and requested_labels == labels[::-1]:
                raise make_mismatch_error(f"The decision scores are those of {quote_text(labels[1])}. Omit `classes`.")
            changes |= {"scale": "identity"} if request.scale == "auto" else {}
            self.notices.append(_make_decision_notice(output_name, description.classes or ()))
        self.request = request.model_copy(update=changes | {"prediction_column": None, "predictions": None})

    def score_probes(self, sources: Sources, progress: Callable[[float], None]) -> Scores:
        scores = self.scorer.predict_table(self._gather_rows(sources), self._format).scores
        return select_classes(scores, self.request.classes)

    def complete_signature(self, signature: ModelSignature, sources: Sources) -> ModelSignature:
        return signature.model_copy(update={"frame": self._format, "model_columns": list(self._format.columns)})

    def _gather_rows(self, sources: Sources) -> Table:
        return Table(gather_probe_frame(self.table, sources))

    def _describe_column(self, name: str, dtype: str, model_levels: Sequence[Level] | None) -> ColumnFormat:
        """Return how the column ``name`` is passed to an input of ``dtype``, and add notices of its risks."""
        cells, column = self.table.get_column(name), ColumnFormat(label=name, dtype=dtype)
        levels = cells.drop_nulls().unique().sort().to_list() if dtype == "object" or model_levels else []
        if dtype == "object":
            matches = [(find_level_indices(levels, known), known) for known in self._description.vocabularies]
            indices, known = min(matches, key=lambda pair: (pair[0].count(None), len(pair[1])), default=([], []))
            column.spellings = {format_level(levels[i]): known[k] for i, k in enumerate(indices) if k is not None}
            unused_levels = set(known) - set(column.spellings.values())
            column.missing = next((text for text in _MISSING_SPELLINGS if text in unused_levels), "")
            column.spellings = {level: text for level, text in column.spellings.items() if level != text}
            if unseen_levels := [format_level(levels[i]) for i, k in enumerate(indices) if k is None]:
                message = f"The ONNX graph does not know the levels {format_list(unseen_levels)} of {quote_text(name)}."
                if len(unseen_levels) == len(levels):
                    raise make_mismatch_error(f"{message} The table has no other. Use the model's spellings.")
                self.notices.append(Notice("unseen_category", message, (name,)))
            handles_missing = column.missing or any("" in known for known in self._description.vocabularies)
        else:
            if model_levels:
                column.spellings = {format_level(level): code for code, level in enumerate(model_levels)}
                pairs = zip(levels, find_level_indices(levels, model_levels), strict=True)
                column.spellings |= {format_level(level): code for level, code in pairs if code is not None}
            handles_missing = any(item.startswith(_MISSING_VALUE_OPERATORS) for item in self._description.operators)
        if cells.has_nulls() and not handles_missing:
            message = (
                f"{quote_text(name)} has missing values, and the ONNX graph has no step that handles them. Its "
                "predictions for those rows may be meaningless. Fill them as in training."
            )
            self.notices.append(Notice("missing_not_handled", message, (name,)))
        return column

    def _check_session(self, session: Any, sample: Table, scores: Scores) -> None:
        """Raise unless ``session`` also gives ``scores``: its file may have been overwritten since it was created."""
        feeds = build_feeds(self._description, sample, self._format)
        try:
            for item in session.get_inputs():
                if item.name not in feeds:  # No operator reads this input.
                    shape = (sample.frame.height, *(size or 1 for size in item.shape[1:]))
                    feeds[item.name] = np.zeros(shape, DTYPES[item.type])
            expected = extract_predictions(self._description, [run_session(session, feeds)]).scores.values
            is_equal = np.array_equal(expected, scores.values) or not _find_mismatches(expected, scores.values).any()
        except Exception:
            is_equal = False
        if not is_equal:
            raise make_mismatch_error(
                "The InferenceSession does not predict as its file does, which may have been overwritten. Create the "
                "session again, or pass a function that calls it in `predict`."
            )


def _match_inputs(inputs: Sequence[OnnxInput], table: Table, request: ExplainRequest) -> tuple[list[str], list[Notice]]:
    """Return the table column for each column of ``inputs``, and notices."""
    if request.model_rounds is not None:
        raise make_mismatch_error("`model_rounds` does not apply to an ONNX graph.")
    column_count = sum(item.column_count for item in inputs)
    if column_count > table.frame.width:
        raise make_mismatch_error(
            f"The ONNX graph takes {column_count:,} columns, and the table has {table.frame.width:,}. Pass the "
            "columns that the model was trained on, or convert it together with its preprocessing steps."
        )
    # skl2onnx may rewrite a column's name as an identifier.
    aliases = {re.sub(r"\W|^(?=\d)", "_", name): name for name in table.frame.columns}
    aliases |= {name: name for name in table.frame.columns}
    if column_count == len(inputs) and (len(inputs) > 1 or inputs[0].name in aliases):
        model_inputs = tuple(ModelInput(aliases.get(item.name, item.name)) for item in inputs)
    elif len(inputs) == 1 or request.model_columns:
        model_inputs = (ModelInput(),) * column_count
    else:
        raise make_mismatch_error(
            f"The ONNX inputs {format_list(item.name for item in inputs)} take {column_count:,} columns in total. "
            "List those in `model_columns`, in the order of the inputs."
        )
    source = SourceModel("ONNX", "", "identity", model_inputs, (), required_inputs=frozenset(range(column_count)))
    names, notices = resolve_input_columns(source, table, request)
    return [name for name in names if name is not None], notices


def _make_decision_notice(output_name: str, classes: Sequence[Level]) -> Notice:
    direction = f" Positive scores favor {quote_text(format_level(classes[1]))}." if len(classes) == 2 else ""
    message = (
        f"The ONNX output {quote_text(output_name)} holds decision scores, not probabilities, so those are explained."
        f"{direction} For probabilities, convert a calibrated classifier."
    )
    return Notice("decision_scores", message)


def _check_known_predictions(table: Table, request: ExplainRequest, rows: Ints, scores: Scores) -> Iterator[Notice]:
    """Raise if the predictions in ``request`` are not the ``scores`` of ``rows``. If few differ, yield a notice."""
    if names := resolve_prediction_columns(table, request):
        columns = to_columns(table, names)
    elif request.predictions is not None:
        columns = list(Scores(request.predictions).to_columns(table.frame.height))
    else:
        return
    known = np.column_stack([column.values[rows] for column in columns])
    is_known, actual = np.isfinite(known).all(axis=1), np.array(scores.values).reshape(len(rows), -1)
    rows, known, actual = rows[is_known], known[is_known], actual[is_known]
    actual = actual[:, 1:] if (len(columns), actual.shape[1]) == (1, 2) else actual
    if len(rows) and isinstance(scores.values, list) and len(columns) == 1:
        labels = columns[0].to_categorical()
        known = np.array([format_level(level) for level in labels.levels])[labels.values[rows, None].astype(int)]
        is_mismatch = (known != actual)[:, 0]
    elif len(rows) and known.shape == actual.shape and all(column.type == "numeric" for column in columns):
        is_label = (known == np.floor(known)).all() and len(np.unique(known)) <= 2
        is_mismatch = _find_mismatches(known, actual, 0.0 if is_label else estimate_rounding_tolerance(known))
    else:
        raise make_mismatch_error(
            f"To check the model, its predictions must be numbers, in {actual.shape[1]} column(s): its probabilities, "
            "amounts or decision scores, and not class labels."
        )
    if is_mismatch.any():
        first = is_mismatch.argmax()
        spec = "" if isinstance(scores.values, list) else ".6g"
        summary = (
            f"{is_mismatch.sum():,} of {len(rows):,} predictions are not the model's: row {rows[first] + 1:,} has "
            f"{known[first, -1]:{spec}}, and the file gives {actual[first, -1]:{spec}}."
        )
        if is_mismatch.mean() > MAX_MISMATCH_FRACTION:
            raise make_mismatch_error(
                f"{summary} Check that they were made on these rows, and see `model_columns` and `model_levels`. A "
                "conversion can also change a model: float32 rounds its inputs, and neighbors may tie differently."
            )
        yield Notice("scores_differ", f"{summary} The rows may have been rounded.")


def _find_mismatches(expected: Any, actual: Any, rounding_tolerance: Floats | float = 0.0) -> Any:
    """Return a mask of the rows in which ``actual`` differs from ``expected`` by more than float32 errors."""
    tolerance = _TOLERANCE * np.ptp(expected[np.isfinite(expected)]) + rounding_tolerance
    return ~np.isclose(actual, expected, 1e-6, tolerance, equal_nan=True).reshape(len(actual), -1).all(axis=1)
