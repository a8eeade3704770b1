"""Assignment of columns to separate transformers and to their model, by names, widths and fitted statistics.

The plan is executed on a sample while it is built, so each step is checked against what it would receive.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from functree.core.errors import InputError, Notice
from functree.core.features import format_level
from functree.core.names import format_columns, format_list, quote_text
from functree.model_io.column_matching import find_column_name
from functree.model_io.pickles.bundles import NameList, SavedStep
from functree.model_io.pickles.records import Record, get_class_name
from functree.model_io.preprocessors import step_inspection
from functree.model_io.preprocessors.input_builder import (
    Cells,
    Operation,
    call_transformer,
    split_columns,
    transform_columns,
)
from functree.model_io.preprocessors.level_encoders import (
    LevelEncoder,
    check_dummy_levels,
    list_levels,
    match_dummies,
    respell_levels,
)
from functree.model_io.preprocessors.step_inspection import StepSignature
from functree.model_io.source_model import make_mismatch_error

TARGET_KEY = re.compile(r"(.*[\W_])?(y|target|outcome|class|classes)([\W_].*)?", re.IGNORECASE)
_ENCODER_AFFIX = re.compile(r"^(le|(label_?)?enc(oder)?)_|_(le|(label_?)?enc(oder)?)$", re.IGNORECASE)
_MAPPING_HINT = 'Name its columns in order, as in `preprocessor={("age", "income"): step}`.'
_OVERRIDE_HINT = "If these rows are valid input, pass the model's predictions for them in `prediction_column`."


class AmbiguityError(InputError):
    """Raised if the saved objects allow several readings."""

    def __init__(self, message: str):
        super().__init__(message, "model_mismatch")


@dataclass(frozen=True, eq=False)
class PlannedColumn:
    """A table column or a step's output, with its ``cells`` in the sample.

    ``lineage`` identifies how it is computed. ``source`` is the column that an indicator encodes, and
    ``unscaled`` holds the input of a scaler's output.
    """

    id: int
    name: str | None
    cells: Cells
    lineage: int
    source: str | None = None
    is_feature: bool = True
    unscaled: Cells | None = None

    @property
    def label(self) -> str:
        return self.name or f"output {self.id}"

    @property
    def is_text(self) -> bool:
        return self.cells.array.dtype == object and any(isinstance(cell, str) for cell in self.cells.array)


class PlanContext(NamedTuple):
    """What all plans share. ``data`` is the sample, and ``model`` the signature of the model."""

    data: Any
    model: StepSignature
    model_columns: Sequence[str] | None
    name_lists: Sequence[NameList]
    checks_statistics: bool


@dataclass(eq=False)
class Plan:
    """The ``operations`` so far, and the ``columns`` that they leave, in the table's order.

    ``label_encoders`` holds those that no column has needed yet. ``last_outputs`` are those of the
    latest step, and ``selection`` holds the inputs of the next step or the model.
    """

    context: PlanContext
    columns: list[PlannedColumn]
    next_id: int
    operations: list[Operation] = field(default_factory=list)
    label_encoders: list[SavedStep] = field(default_factory=list)
    last_outputs: list[PlannedColumn] = field(default_factory=list)
    selection: list[PlannedColumn] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    descriptions: list[str] = field(default_factory=list)

    def copy(self) -> Self:
        lists: dict[str, Any] = {name: list(value) for name, value in vars(self).items() if isinstance(value, list)}
        return replace(self, **lists)

    def add_step(self, step: SavedStep) -> Plan:
        """Return the plan with ``step`` applied to the columns that it was fitted on."""
        transformer, signature = step.transformer, step_inspection.get_step_signature(step.transformer)
        if get_class_name(transformer) == "LabelEncoder":
            return replace(self.copy(), label_encoders=[*self.label_encoders, step])
        plan = self._select_inputs(transformer, signature, self.get_key_columns(step), is_model=False)
        names = signature.names or (None if signature.width else [column.label for column in plan.selection])
        plan.last_outputs = plan._apply_transformer(transformer, plan.selection, names)
        return plan

    def add_model(self, model: Any) -> Plan:
        """Return the plan whose ``selection`` holds the inputs of ``model``."""
        return self._select_inputs(model, self.context.model, (), is_model=True)

    def get_key_columns(self, step: SavedStep) -> Sequence[str]:
        """Return the columns that the dictionary key of ``step`` names, or ()."""
        if isinstance(step.key, tuple):
            return step.key
        if step_inspection.get_step_signature(step.transformer).width not in (None, 1):
            return ()
        names = [column.name for column in self.columns if column.name]
        matches = (find_column_name(key, names) for key in (step.key, _ENCODER_AFFIX.sub("", step.key)) if key)
        return [name for name in matches if name][:1]

    def _select_inputs(self, consumer: Any, signature: StepSignature, key: Sequence[str], *, is_model: bool) -> Plan:
        """Return a plan whose ``selection`` holds the inputs of ``consumer``.

        Each tier lists equally strong evidence. The first in which a choice passes the checks decides.
        """
        subject = "The model" if is_model else f"The {get_class_name(consumer)}"
        errors: list[InputError] = []
        for tier in self._iter_tiers(consumer, signature, key, is_model=is_model):
            plans = {}
            for choice, is_stated in tier:
                try:
                    plan = self.copy()
                    plan._take_columns(choice, consumer, signature.width, subject)
                    if not is_model:
                        plan._check_selection(consumer, subject, is_stated=is_stated)
                    plans[tuple(column.lineage for column in plan.selection)] = plan
                except AmbiguityError:
                    raise
                except InputError as error:
                    errors.append(error)
            if len(plans) > 1:
                choices = " or ".join(f"[{format_list(c.label for c in plan.selection)}]" for plan in plans.values())
                hint = "List its inputs in `model_columns`." if is_model else _MAPPING_HINT
                raise AmbiguityError(f"{subject} has no feature names, and its inputs may be {choices}. {hint}")
            if plans:
                return plans.popitem()[1]
        if errors:
            raise errors[0]
        names = [column.label for column in self.columns if column.is_feature]
        hint = (
            "List its inputs in `model_columns`, which may name `get_dummies` columns." if is_model else _MAPPING_HINT
        )
        raise make_mismatch_error(
            f"{subject} has {signature.width} inputs and no feature names, and there are {len(names):,} candidate "
            f"columns: {format_list(names)}. {hint} Exclude other columns with `ignore`."
        )

    def _iter_tiers(
        self, consumer: Any, signature: StepSignature, key: Sequence[str], *, is_model: bool
    ) -> Iterator[list[tuple[Choice, bool]]]:
        """Yield lists of choices for the inputs of ``consumer``, each with whether a name states it."""
        context, width, last_outputs = self.context, signature.width, self.last_outputs
        features = [column for column in self.columns if column.is_feature]
        follows_last_step = bool(last_outputs) and len(last_outputs) == (width or len(features))
        if key:
            yield [(Choice(key), True)]
            return
        if signature.names:
            yield [(Choice(signature.names), True)]
            if context.model_columns and self._fits_width(context.model_columns, width):
                yield [(Choice(context.model_columns), True)]
            if follows_last_step and not any(column.name in signature.names for column in self.columns):
                yield [(Choice(columns=last_outputs), False)]
            return
        if context.model_columns and self._fits_width(context.model_columns, width):
            yield [(Choice(context.model_columns), True)]
            return
        name_lists = [item for item in context.name_lists if self._fits_width(item.names, width)]
        name_lists = [item for item in name_lists if item.is_preferred] or name_lists
        choices = [Choice(item.names) for item in name_lists]
        choices += [Choice(context.model.names)] if self._fits_width(context.model.names, width) else []
        choices += [Choice(columns=last_outputs)] if follows_last_step else []
        yield [(choice, False) for choice in choices]
        if is_model and choices:
            return
        if len(features) == (width or len(features)):
            if width or is_model:
                self._check_layout(features, "The model" if is_model else f"The {get_class_name(consumer)}")
            yield [(Choice(columns=features, is_positional=bool(width) or is_model), False)]
        if not is_model:
            numeric = [column for column in features if not column.is_text and column not in last_outputs]
            continuous = [column for column in numeric if len(list_levels(column.cells.array)) > 2]
            subsets = numeric, continuous, [column for column in features if column.is_text]
            yield [(Choice(columns=subset, is_positional=True), False) for subset in subsets if len(subset) == width]

    def _fits_width(self, names: Sequence[str], width: int | None) -> bool:
        """Return whether ``names``, where an encoded column stands for its indicators, are ``width`` columns."""
        counts = Counter(column.source for column in self.columns)
        return bool(names) and width in (None, sum(counts[name] or 1 for name in names))

    def _check_layout(self, features: list[PlannedColumn], subject: str) -> None:
        """Raise if a step transformed only some of ``features``, which may then be joined in several orders."""
        outputs = {
            index
            for operation in self.operations
            if len(operation.inputs) + len(operation.outputs) > 2
            for index in operation.outputs
        }
        transformed = sorted((column for column in features if column.id in outputs), key=lambda column: column.id)
        if transformed:
            others = [column for column in features if column.id not in outputs]
            layouts = features, transformed + others, others + transformed
            texts = (format_list(dict.fromkeys(c.source or c.label for c in layout)) for layout in layouts)
            raise AmbiguityError(
                f"{subject} has no feature names, and the steps before it transform only some columns, so the order "
                f"of its inputs is ambiguous. It may be {' or '.join(f'[{text}]' for text in dict.fromkeys(texts))}. "
                "Pass the order of training in `model_columns`, where a one-hot encoded column stands for its "
                "indicators."
            )

    def _take_columns(self, choice: Choice, consumer: Any, width: int | None, subject: str) -> None:
        """Set ``selection`` to the columns of ``choice``, with dummies created and label encoders applied."""
        selection = list(choice.columns) or self._resolve_names(choice.names, subject)
        if width not in (None, len(selection)) or len(set(selection)) < len(selection):
            names = format_list(column.label for column in selection)
            raise make_mismatch_error(f"{subject} has {width} distinct inputs, but would receive {names}.")
        known_levels = {level for levels in step_inspection.list_known_levels(consumer) for level in levels}
        self.selection = self._apply_label_encoders(selection, known_levels, consumer)
        if choice.is_positional and len(selection) > 1:
            message = (
                f"{subject} has no feature names, so its inputs are matched in the table's order: "
                f"{format_list(column.label for column in selection)}. If it was fitted on another column order, "
                "pass that in `model_columns`."
            )
            self.notices.append(Notice("columns_by_position", message))

    def _resolve_names(self, names: Sequence[str], subject: str) -> list[PlannedColumn]:
        """Return the columns for ``names``, and create those that are indicators of `get_dummies`."""

        def index_columns() -> dict[str, list[PlannedColumn]]:
            columns: dict[str, list[PlannedColumn]] = {}
            for column in self.columns:
                if column.source:
                    columns.setdefault(column.source, []).append(column)
            return columns | {column.name: [column] for column in self.columns if column.name}

        columns = index_columns()
        known_names = list(columns)
        matches = {name: name if name in columns else find_column_name(name, known_names) for name in names}
        direct_names = set(matches.values())
        sources = {c.name: c for c in self.columns if c.name and c.name not in direct_names}
        absent_names = [name for name, match in matches.items() if match is None]
        for encoder, dummy_names in match_dummies(absent_names, {n: c.cells.array for n, c in sources.items()}):
            self.notices += check_dummy_levels(encoder, sources[encoder.column].cells.array)
            self._apply_transformer(encoder, [sources[encoder.column]], None, dummy_names)
        columns = index_columns()
        if absent_names := [name for name in absent_names if name not in columns]:
            raise make_mismatch_error(
                f"{subject} reads {format_columns(absent_names)}, which neither the table nor a step before it "
                "provides. A `get_dummies` column needs a table column that has its prefix as name and its levels as "
                "values. If the table uses other names, list the inputs in `model_columns`."
            )
        return [column for name in names for column in columns[matches[name] or name]]

    def _apply_label_encoders(
        self, selection: list[PlannedColumn], known_levels: set[Any], consumer: Any
    ) -> list[PlannedColumn]:
        """Return ``selection`` label-encoded, except for text that ``consumer`` knows in ``known_levels``."""
        keyed = {name: step for step in self.label_encoders for name in self.get_key_columns(step)}
        unkeyed = [step for step in self.label_encoders if step not in keyed.values()]
        unkeyed = [step for step in unkeyed if not TARGET_KEY.fullmatch(str(step.key))]
        assignments: dict[PlannedColumn, SavedStep] = {}
        for column in selection if self.label_encoders else ():
            if column.is_text and not known_levels.isdisjoint(list_levels(column.cells.array)):
                continue
            if column.name in keyed:
                assignments[column] = keyed[column.name]
            elif column.is_text and (step := _match_label_encoder(column, unkeyed, assignments, consumer)):
                assignments[column] = step
        encoded = {}
        for column, step in assignments.items():
            levels = respell_levels(step.transformer.classes_.tolist(), list_levels(column.cells.array))
            (encoded[column],) = self._apply_transformer(LevelEncoder(column.label, levels, False), [column], None)
        self.label_encoders = [step for step in self.label_encoders if step not in assignments.values()]
        return [encoded.get(column, column) for column in selection]

    def _check_selection(self, step: Any, subject: str, *, is_stated: bool) -> None:
        """Raise if ``selection`` is unlike the columns that ``step`` was fitted on.

        Where names state the columns, a minority of differences is only a notice.
        """
        names, arrays = [c.label for c in self.selection], [c.cells.array for c in self.selection]
        first_step = step_inspection.get_first_step(step)
        if hasattr(first_step, "scale_") and (texts := [column.label for column in self.selection if column.is_text]):
            raise make_mismatch_error(
                f"{subject} expects numbers, but would receive text in {format_list(texts)}. Pass the encoder of each "
                "such column before it in `preprocessor`."
            )
        if not self.context.checks_statistics:
            return
        if not is_stated and (order := step_inspection.find_better_order(step, arrays)):
            raise make_mismatch_error(
                f"{subject} has no feature names, and its statistics do not fit the order {format_list(names)}. They "
                f"fit {format_list(names[index] for index in order)}. {_MAPPING_HINT}"
            )
        results = step_inspection.describe_mismatches(step, names, arrays)
        if differences := list(filter(None, results)):
            message = f"{subject} was fitted on other values than it would receive: {'; '.join(differences[:3])}."
            if not is_stated or 2 * len(differences) > len(results):
                raise make_mismatch_error(
                    f"{message} Pass the raw table, and the steps in their order. {_MAPPING_HINT * (not is_stated)} "
                    f"{_OVERRIDE_HINT}".replace("  ", " ")
                )
            self.notices.append(Notice("preprocessor_statistics", f"{message} Check their units."))

    def _apply_transformer(
        self,
        transformer: Any,
        inputs: list[PlannedColumn],
        input_names: Sequence[str] | None,
        output_names: Sequence[str | None] | None = None,
    ) -> list[PlannedColumn]:
        """Replace ``inputs`` by the outputs of ``transformer``, and return those."""
        cells, names, data = [c.cells for c in inputs], [c.name for c in inputs], self.context.data
        identity: object = id(transformer)
        if isinstance(transformer, LevelEncoder | Record):
            results = transform_columns(transformer, cells, input_names, data)
        else:
            results = split_columns(result := call_transformer(transformer, cells, input_names, data))
            if input_names and hasattr(result, "columns"):
                output_names = list(map(str, result.columns))
        sources: list[str | None] = [None] * len(results)
        if isinstance(transformer, LevelEncoder):
            identity, title = tuple(transformer.levels), "get_dummies" if transformer.is_one_hot else "LabelEncoder"
            output_names, sources = output_names or names, names * len(results) if output_names else sources
        else:
            title = get_class_name(transformer)
            output_names = output_names or step_inspection.get_output_names(transformer, names, len(results))
            if title == "OneHotEncoder":
                sources = [names[index] for index, _ in step_inspection.list_indicators(transformer)]
            elif output_names == names:
                sources = [column.source for column in inputs]
        lineage = hash((identity, *(column.lineage for column in inputs)))
        triples = zip(output_names or [None] * len(results), results, sources, strict=True)
        outputs = [
            PlannedColumn(self.next_id + index, name, item, hash((lineage, index)), source)
            for index, (name, item, source) in enumerate(triples)
        ]
        if title.endswith("Scaler") and len(inputs) == len(outputs):
            outputs = [replace(output, unscaled=item) for output, item in zip(outputs, cells, strict=True)]
        self.next_id += len(outputs)
        ids = tuple(column.id for column in inputs), tuple(column.id for column in outputs)
        self.operations.append(Operation(transformer, *ids, input_names))
        self.descriptions.append(f"{title} on {format_list(column.label for column in inputs)}")
        self._replace_columns(inputs, outputs)
        return outputs

    def _replace_columns(self, inputs: list[PlannedColumn], outputs: list[PlannedColumn]) -> None:
        """Put each of ``outputs`` at the index of the input that it is named after, or else of the first."""
        replacements: dict[PlannedColumn, list[PlannedColumn]] = {column: [] for column in inputs}
        by_name = {column.name: column for column in inputs if column.name}
        for output in outputs:
            origin = by_name.get(output.name or "") or by_name.get(output.source or "") or inputs[0]
            replacements[origin].append(output)
        names = {output.name for output in outputs} - {None}
        columns = [column for column in self.columns if column in replacements or column.name not in names]
        self.columns = [item for column in columns for item in replacements.get(column, [column])]
        if not set(self.last_outputs).isdisjoint(inputs) and len(inputs) == len(outputs) == 1:
            self.last_outputs = [outputs[0] if column is inputs[0] else column for column in self.last_outputs]


class Choice(NamedTuple):
    """Candidate inputs, as ``names`` or as ``columns``. ``is_positional`` means the table's order."""

    names: Sequence[str] = ()
    columns: Sequence[PlannedColumn] = ()
    is_positional: bool = False


def _match_label_encoder(
    column: PlannedColumn, steps: list[SavedStep], assignments: dict[PlannedColumn, SavedStep], consumer: Any
) -> SavedStep | None:
    """Return the one of ``steps`` whose classes are the levels of ``column``, unless it is in ``assignments``."""
    levels = set(list_levels(column.cells.array))
    classes = {step: tuple(respell_levels(step.transformer.classes_.tolist(), list(levels))) for step in steps}
    matches = [step for step in steps if levels == set(classes[step]) - {None}]
    matches = matches or [step for step in steps if levels <= set(classes[step])]
    if not matches:
        return None
    hint = f"Name the column of each, as in `preprocessor={{{quote_text(column.label)}: encoder}}`."
    if len({classes[step] for step in matches}) > 1:
        choices = " or ".join(f"[{format_list(map(format_level, classes[step]))}]" for step in matches[:5])
        raise AmbiguityError(f"The `LabelEncoder` of {quote_text(column.label)} may be that of {choices}. {hint}")
    if get_class_name(consumer).startswith("CatBoost"):
        raise AmbiguityError(
            f"CatBoost also accepts text, so a `LabelEncoder` may be that of {quote_text(column.label)} or that of the "
            f"target. {hint} The key of a target's encoder is 'target'."
        )
    with suppress(StopIteration):
        return next(step for step in matches if step not in assignments.values())
    names = [*(other.label for other, step in assignments.items() if step in matches), column.label]
    raise AmbiguityError(f"A `LabelEncoder` fits each of {format_columns(names)}, and there are too few. {hint}")
