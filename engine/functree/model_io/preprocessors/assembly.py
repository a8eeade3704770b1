"""Assembly of a model and its separate preprocessing into one pipeline over the table's raw columns."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import dropwhile, permutations
from typing import Any, NamedTuple

import numpy as np

from functree.core.errors import InputError, LimitError, Notice
from functree.core.features import format_level
from functree.core.names import format_list, quote_text
from functree.model_io.column_matching import find_column_name
from functree.model_io.fitted_objects import ParsedObject, get_stored_inputs, is_tree_model, read_object
from functree.model_io.input_matrix import convert_series_to_array
from functree.model_io.level_matching import to_builtin_level
from functree.model_io.pickles.bundles import Bundle, SavedStep
from functree.model_io.pickles.records import QualifiedName, Record, get_class_name, report_malformed_records
from functree.model_io.preprocessors.input_builder import Cells, InputBuilder, Operation, split_columns, to_columns
from functree.model_io.preprocessors.level_encoders import LevelEncoder, list_levels, list_prefixes, match_dummies
from functree.model_io.preprocessors.planner import TARGET_KEY, AmbiguityError, Plan, PlanContext, PlannedColumn
from functree.model_io.preprocessors.step_inspection import (
    StepSignature,
    has_unscaled_coefficients,
    has_unscaled_thresholds,
    list_known_levels,
)
from functree.model_io.sklearn.dtype_inference import get_column_type
from functree.model_io.sklearn.pipeline_splitting import apply_steps, mixes_columns
from functree.model_io.sklearn.step_columns import OBJECT, Columns, ColumnType, to_matrix
from functree.model_io.source_model import Levels, NotExactError, SourceModel, make_mismatch_error
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.roles import resolve_feature_names, resolve_prediction_columns
from functree.schemas.requests import ExplainRequest
from functree.tables.category_matching import rematch_categories
from functree.tables.table import Table
from functree_common.frames import Frame, gather_columns
from functree_common.model_inspection import get_input_names
from functree_common.predictions import get_predict_function

_SAMPLE_ROWS, _MAX_SAMPLED_LEVELS = 2000, 1000
_MAX_UNORDERED_STEPS = 4
_MAX_STEPS = 2000
_INPUT_COUNT_ATTRIBUTES = ("n_features_in_", "num_features", "num_feature", "feature_names_")
"""Those of scikit-learn, XGBoost, LightGBM and CatBoost."""


class PreprocessedModel:
    """``model`` after ``steps``, which start with an ``InputBuilder``.

    ``model`` is a fitted object, or a stored model that was read as ``parsed``. ``class_labels`` renames the classes
    0, 1 and so on.
    """

    def __init__(self, steps: list[Any], model: Any, class_labels: Levels | None, parsed: ParsedObject | None):
        self._transformers, self._model, self._parsed = steps, model, parsed
        self.steps, self.class_labels = [("", step) for step in (*steps, model)], class_labels
        self.feature_names_in_, self.categories_ = steps[0].feature_names_in_, steps[0].categories_
        self.classes_ = class_labels or (parsed.source.classes or () if parsed else getattr(model, "classes_", ()))

    def predict(self, data: Frame) -> Any:
        """Return the scores that are explained, such as a classifier's probabilities."""
        if self._parsed:
            with report_malformed_records():
                return self._parsed.source.predict_responses(self._parsed.to_matrix(self._transform(data)))
        predictions = get_predict_function(self._model)(self._transform(data))
        if self.class_labels and np.ndim(predictions) == 1 and np.asarray(predictions).dtype.kind in "iu":
            return np.array(self.class_labels, object)[predictions]
        return predictions

    def decision_function(self, data: Frame) -> Any:
        return self.predict(data) if self._parsed else self._model.decision_function(self._transform(data))

    def _transform(self, data: Frame) -> Any:
        data = apply_steps(self._transformers, data)
        return to_matrix(data.arrays) if isinstance(data, Columns) and not self._parsed else data


class Assembly(NamedTuple):
    """A ``model`` over the raw columns, with the ``table`` in its level spellings and the ``request`` for it."""

    model: Any
    table: Table
    request: ExplainRequest
    notices: Sequence[Notice] = ()
    class_labels: Levels | None = None


def assemble_model(
    model: Any,
    bundles: Sequence[Bundle],
    table: Table,
    request: ExplainRequest,
    frame: Frame | None = None,
    *,
    as_object: bool = False,
    validate: bool = True,
) -> Assembly | None:
    """Return ``model`` after ``bundles`` and its `get_dummies` step, or None if it has neither.

    ``model`` is a fitted object, a ``Record`` or a ``SourceModel``. The result is the record of a pipeline, or with
    ``as_object`` an object that takes rows like ``frame``. The bundles apply in order, and the steps in each in the
    only order that fits. With ``validate=False`` or known predictions, the steps' statistics need not fit the table.
    """
    parts = [model, *(step.transformer for bundle in bundles for step in bundle.steps)]
    with report_malformed_records() if any(isinstance(part, Record) for part in parts) else nullcontext():
        return _assemble_model(model, bundles, table, request, frame, as_object, validate)


def _assemble_model(
    model: Any,
    bundles: Sequence[Bundle],
    table: Table,
    request: ExplainRequest,
    frame: Frame | None,
    as_object: bool,
    validate: bool,
) -> Assembly | None:
    steps = [step for bundle in bundles for step in bundle.steps]
    if len(steps) > _MAX_STEPS:
        raise LimitError(f"The model has {len(steps):,} separate steps, and the limit is {_MAX_STEPS:,}.")
    signature = _get_model_signature(model)
    name_lists = [item for bundle in bundles for item in bundle.name_lists]
    name_lists = [item for item in name_lists if steps or len(item.names) == signature.width]
    names = request.model_columns or signature.names or [name for item in name_lists for name in item.names]
    table_names = table.frame.columns
    absent_names = [name for name in sorted(set(names) - set(table_names)) if list_prefixes(name, table_names)]
    absent_names = [name for name in absent_names if not find_column_name(name, table_names)]
    if not steps and not absent_names:
        return None
    level_lists = [levels for part in (model, *(s.transformer for s in steps)) for levels in list_known_levels(part)]
    step_names = [name for step in steps for name in getattr(step.transformer, "feature_names_in_", ())]
    table = _rematch_levels(table, level_lists, [*absent_names, *step_names])
    data, cells = _sample_columns(table, frame)
    arrays = {name: item.array for name, item in zip(table_names, cells, strict=True) if name not in names}
    if not steps and not match_dummies(absent_names, arrays):
        return None
    features = set(resolve_feature_names(table, request, resolve_prediction_columns(table, request)))
    columns = [
        PlannedColumn(index, name, cells[index], index, is_feature=name in features)
        for index, name in enumerate(table_names)
    ]
    context = PlanContext(data, signature, request.model_columns, name_lists, True)
    try:
        plan = _find_plan(Plan(context, columns, len(columns)), bundles, model)
    except InputError:
        if validate and request.prediction_column is None and request.predictions is None:
            raise
        context = context._replace(checks_statistics=False)
        plan = _find_plan(Plan(context, columns, len(columns)), bundles, model)
    if validate and request.prediction_column is None and request.predictions is None:
        _check_scaled_inputs(plan, model, is_implicit=any(bundle.is_implicit and bundle.steps for bundle in bundles))
    builder, tail = _build_steps(plan, model, table_names, level_lists)
    class_labels = _find_class_labels(plan, model, columns)
    if any(bundle.is_implicit and bundle.steps for bundle in bundles) and plan.descriptions:
        message = (
            f"These steps were saved with the model, and are applied before it: {'; '.join(plan.descriptions[:12])}"
            f"{' and others' * (len(plan.descriptions) > 12)}. To verify that, pass the model's predictions for these "
            "rows in `prediction_column`."
        )
        plan.notices += [Notice("bundled_steps", message)] * (not request.prediction_column and not request.predictions)
    encoded_names = [step.column for step in builder.steps if isinstance(step, LevelEncoder)]
    numeric_names = [name for name in table_names if name in encoded_names and table.frame[name].dtype.is_numeric()]
    changes = {"model_columns": builder.feature_names_in_, "categorical": [*request.categorical, *numeric_names]}
    if as_object:
        parsed = _parse_model(plan, model) if isinstance(model, Record | SourceModel) else None
        model = PreprocessedModel([builder, *tail], model, class_labels, parsed)
    elif mixes_columns(builder):
        raise NotExactError("A separate step mixes some of the columns, which needs one `Pipeline` or the objects.")
    else:
        named_steps = [["", step] for step in (builder, *tail, model)]
        state = {"steps": named_steps, "parts": builder.steps, "categories_": builder.categories_}
        model = Record(QualifiedName("sklearn.pipeline", "Pipeline"), state=state)
    return Assembly(model, table, request.model_copy(update=changes), plan.notices, class_labels)


def _get_model_signature(model: Any) -> StepSignature:
    if isinstance(model, Record | SourceModel):
        inputs = get_stored_inputs(model)
        return StepSignature(tuple(item.name for item in inputs if item.name is not None), len(inputs))
    names = tuple(get_input_names(model) or ())
    for attribute in () if names else _INPUT_COUNT_ATTRIBUTES:
        with suppress(Exception):  # The model is the caller's, and may raise anything.
            value = getattr(model, attribute)
            if width := len(value) if isinstance(value, list) else int(value() if callable(value) else value):
                return StepSignature((), width)
    return StepSignature(names, len(names) or None)


def _rematch_levels(table: Table, level_lists: list[list[Any]], names: Sequence[str]) -> Table:
    """Return ``table`` in the spellings of ``level_lists``, and of the `get_dummies` columns in ``names``."""
    suffixes: dict[str, list[str]] = {name: [] for name in table.original_text}
    for name in names:
        for column, suffix in list_prefixes(str(name), suffixes):
            suffixes[column] += [suffix] * (suffix != "nan")
    return rematch_categories(table, {name: [*level_lists, levels] for name, levels in suffixes.items()})


def _sample_columns(table: Table, frame: Frame | None) -> tuple[Any, list[Cells]]:
    """Return a sample of ``frame``, and of each column of ``table``, that has every level of a categorical column."""
    series = [table.get_column(name) for name in table.frame.columns]
    first_rows = (column.arg_unique().to_numpy() for column in series if column.n_unique() <= _MAX_SAMPLED_LEVELS)
    rows = sample_rows(table.frame.height, _SAMPLE_ROWS)
    rows = np.unique(np.concatenate([rows, *(item for item in first_rows if len(item) <= _MAX_SAMPLED_LEVELS)]))
    data = None if frame is None else gather_columns(frame, dict.fromkeys(range(frame.shape[1]), rows))
    cells = [] if data is None else split_columns(data)
    for name, column in list(zip(table.frame.columns, series, strict=True))[len(cells) :]:
        array = convert_series_to_array(column.gather(rows))
        is_numeric = column.dtype.is_numeric()
        cells.append(Cells(array, get_column_type(table.source_types.get(name)) if is_numeric else ColumnType(OBJECT)))
    return data, cells


def _find_plan(initial: Plan, bundles: Sequence[Bundle], model: Any) -> Plan:
    """Return the plan for the only order of the steps in ``bundles`` that passes all checks."""
    plans: dict[tuple[int, ...], tuple[Plan, list[SavedStep]]] = {}
    errors: list[tuple[int, InputError]] = []
    for steps in _iter_orders(initial, bundles):
        plan = initial
        try:
            for step in steps:
                plan = plan.add_step(step)
            plan = plan.add_model(model)
            _check_steps_are_used(plan)
        except InputError as error:
            errors.append((len(plan.operations), error))
        else:
            plans.setdefault(tuple(column.lineage for column in plan.selection), (plan, steps))
    if len(plans) > 1:
        orders = (" then ".join(dict.fromkeys(map(_describe_step, steps))) for _, steps in list(plans.values())[:4])
        raise AmbiguityError(
            f"The order of the saved steps is ambiguous. It may be {', or '.join(orders)}. Pass the model alone, and "
            "the steps in order as a list in `preprocessor`, or save all as one `Pipeline`."
        )
    if not plans:
        raise max(errors, key=lambda pair: pair[0])[1]
    return plans.popitem()[1][0]


def _describe_step(step: SavedStep) -> str:
    name = get_class_name(step.transformer)
    return f"{name} {quote_text(str(step.key))}" if step.key and name != "LabelEncoder" else name


def _iter_orders(plan: Plan, bundles: Sequence[Bundle]) -> Iterator[list[SavedStep]]:
    """Yield each order of the steps in ``bundles``. Those that a key assigns to columns move as one."""
    orders: list[list[SavedStep]] = [[]]
    for bundle in bundles:
        encoders = [step for step in bundle.steps if get_class_name(step.transformer) == "LabelEncoder"]
        keyed = [step for step in bundle.steps if step not in encoders and plan.get_key_columns(step)]
        unkeyed = [step for step in bundle.steps if step not in encoders and step not in keyed]
        if targets := [step for step in unkeyed if TARGET_KEY.fullmatch(str(step.key))]:
            raise make_mismatch_error(
                f"The {_describe_step(targets[0])} seems to transform the target, which is not supported for a "
                "separate step. Save the model in a `TransformedTargetRegressor`. To explain its untransformed output, "
                "pass it alone, with the other steps in `preprocessor`."
            )
        units = [unit for unit in (keyed, *([step] for step in unkeyed)) if unit]
        if len(units) > _MAX_UNORDERED_STEPS or len(orders) > 24:
            raise AmbiguityError(
                f"The order of the saved steps {format_list(map(_describe_step, unkeyed))} is not stored. Pass the "
                "model alone, and the steps in order as a list in `preprocessor`, or save all as one `Pipeline`."
            )
        tails = [[step for unit in order for step in unit] for order in permutations(units)]
        orders = [[*order, *encoders, *tail] for order in orders for tail in tails]
    yield from orders


def _list_required_ids(plan: Plan) -> set[int]:
    """Return the ids of the columns on which the model's inputs depend."""
    ids = {column.id for column in plan.selection}
    for operation in reversed(plan.operations):
        if not ids.isdisjoint(operation.outputs):
            ids.update(operation.inputs)
    return ids


def _check_steps_are_used(plan: Plan) -> None:
    required_ids = _list_required_ids(plan)
    for operation, description in zip(plan.operations, plan.descriptions, strict=True):
        if required_ids.isdisjoint(operation.outputs):
            raise make_mismatch_error(
                f"The model reads no output of the {description}. Pass only the steps that come before the model."
            )


def _build_steps(
    plan: Plan, model: Any, table_names: list[str], level_lists: list[list[Any]]
) -> tuple[InputBuilder, list[Any]]:
    """Return the builder of ``plan``, and the transformers that follow it as ordinary pipeline steps."""
    inputs = sorted(index for index in _list_required_ids(plan) if index < len(table_names))
    encoders = [item.transformer for item in plan.operations if isinstance(item.transformer, LevelEncoder)]
    dummy_levels = [[level for level in encoder.levels if level is not None] for encoder in encoders]
    signature, tail = plan.context.model, _find_mixing_tail(plan, model)
    is_frame = signature.width is None and all(column.cells.series is not None for column in plan.selection)
    labels = [column.label for column in plan.selection] if is_frame else None
    builder = InputBuilder(
        [table_names[index] for index in inputs],
        inputs,
        plan.operations[: len(plan.operations) - len(tail)],
        tail[0].inputs if tail else [column.id for column in plan.selection],
        tail[0].input_names if tail else signature.names or labels,
        [*dummy_levels, *level_lists],
        not tail and not signature.names and _is_trained_on_sparse(plan, model),
        isinstance(tail[0].transformer if tail else model, Record | SourceModel),
    )
    return builder, [operation.transformer for operation in tail]


def _find_mixing_tail(plan: Plan, model: Any) -> list[Operation]:
    """Return the operations from the first that mixes columns on, if they form a chain that ends in ``model``.

    The reader of linear models expands such steps only in a pipeline.
    """
    tail = list(dropwhile(lambda operation: not mixes_columns(operation.transformer), plan.operations))
    consumers = [*(operation.inputs for operation in tail[1:]), tuple(column.id for column in plan.selection)]
    parts = [*(operation.transformer for operation in tail), *([model] if hasattr(model, "steps") else [])]
    has_names = plan.context.model.names or any(operation.input_names for operation in tail[1:])
    is_chain = [operation.outputs for operation in tail] == consumers and not has_names
    return tail if is_chain and len({isinstance(part, Record) for part in parts}) == 1 else []


def _parse_model(plan: Plan, model: Any) -> ParsedObject:
    return read_object(model, lambda: to_columns([column.cells for column in plan.selection]), is_inner=True)


def _check_scaled_inputs(plan: Plan, model: Any, *, is_implicit: bool) -> None:
    """Raise if ``model`` fits the inputs of a scaler better than its outputs: it may belong to another model."""
    pairs = {
        index: to_matrix([column.unscaled.array, column.cells.array]).T
        for index, column in enumerate(plan.selection)
        if column.unscaled and len(list_levels(column.cells.array)) > 2
    }
    if not pairs or hasattr(model, "steps"):
        return
    if get_class_name(model).startswith("LogisticRegression"):
        is_suspect = is_implicit and bool(plan.context.model.names) and has_unscaled_coefficients(model.coef_, pairs)
    elif is_tree_model(model) and not hasattr(model, "coef_"):
        try:
            parsed = _parse_model(plan, model)
        except NotExactError, AttributeError, KeyError:
            return
        is_suspect = not parsed.steps and has_unscaled_thresholds(parsed.source, pairs)
    else:
        return
    if is_suspect:
        raise make_mismatch_error(
            f"The model seems to be trained without the scaler: it fits the unscaled values of "
            f"{format_list(plan.selection[index].label for index in pairs)}. If so, pass it without the scaler. "
            "Otherwise pass its predictions for these rows in `prediction_column`."
        )


def _is_trained_on_sparse(plan: Plan, model: Any) -> bool:
    """Return whether XGBoost was trained on an encoder's sparse output, in which it reads 0 as missing.

    A split on a dense indicator always separates its two values.
    """
    is_xgboost = get_class_name(model).startswith(("XGB", "Booster")) or isinstance(model, SourceModel)
    if not is_xgboost or not any(column.cells.is_sparse for column in plan.selection):
        return False
    if (source := _parse_model(plan, model).source).kind != "XGBoost":
        return False
    conditions = source.concatenate_conditions()
    for index, column in enumerate(plan.selection):
        values = np.unique(column.cells.array) if column.cells.array.dtype != OBJECT else np.zeros(0)
        if column.cells.is_sparse and len(values) == 2 and values[0] == 0 and index in source.used_inputs:
            goes_left = conditions.take(np.flatnonzero(conditions.features == index)).evaluate_left(values)
            if (goes_left[:, 0] == goes_left[:, 1]).all():
                return True
    return False


def _find_class_labels(plan: Plan, model: Any, table_columns: Sequence[PlannedColumn]) -> Levels | None:
    """Return the classes of the target's `LabelEncoder`, if exactly one that no input needs fits the model.

    Raise if an encoder may belong to a numeric input.
    """
    inputs = [column for column in table_columns if column.id in _list_required_ids(plan) and not column.is_text]
    values = {column.label: set(list_levels(column.cells.array)) for column in inputs if plan.label_encoders}
    initial, candidates = replace(plan, columns=list(table_columns)), dict[Levels, bool]()
    for step in plan.label_encoders:
        labels = tuple(map(to_builtin_level, step.transformer.classes_.tolist()))
        is_target, codes = bool(TARGET_KEY.fullmatch(str(step.key))), set(range(len(labels)))
        if not is_target and not initial.get_key_columns(step) and set(labels) != codes:
            if names := [name for name, items in values.items() if items <= set(labels)]:
                raise AmbiguityError(
                    f"The `LabelEncoder` of {format_list(map(format_level, labels))} may be that of the target or of "
                    f"{format_list(names)}. Name its column, as in `preprocessor={{{quote_text(names[0])}: encoder}}`, "
                    "or use the key 'target'."
                )
            others = (set(list_levels(column.cells.array)) for column in table_columns if column.is_text)
            if set(labels) not in others and any(items <= codes for items in values.values()):
                message = (
                    f"The `LabelEncoder` of {format_list(map(format_level, labels))} is not used. It may be that of "
                    "the target, or of a column that already holds codes. To name the classes, set `classes`."
                )
                plan.notices.append(Notice("unused_encoder", message))
                continue
        candidates[labels] = is_target or candidates.get(labels, False)
    if not candidates:
        return None
    classes = _parse_model(plan, model).source.classes if isinstance(model, Record | SourceModel) else None
    model_codes = list(getattr(model, "classes_", ()) if classes is None else classes)
    matches = [labels for labels in candidates if model_codes == list(range(len(labels)))]
    matches = [labels for labels in matches if candidates[labels]] or matches
    return matches[0] if len(matches) == 1 else None
