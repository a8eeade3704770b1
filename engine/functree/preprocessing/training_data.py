"""Validate named columns and convert them to the arrays that are fitted."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.model import Scale
from functree.core.names import quote_text
from functree.core.tree import FunctionTree
from functree.fitting.losses import apply_inverse_link
from functree.fitting.problem import Sample
from functree.preprocessing.column_selection import (
    build_column_notices,
    find_used_identifiers,
    is_row_number,
    select_usable_columns,
)
from functree.preprocessing.columns import Column, stack_columns, validate_nonnegative
from functree.preprocessing.duplicates import find_duplicate_groups
from functree.preprocessing.feature_groups import FeatureGroups, validate_feature_groups
from functree.preprocessing.loss_selection import build_outputs_and_offset, validate_exposure
from functree.preprocessing.one_hot import choose_groups, merge_groups
from functree.preprocessing.outcomes import Outcome, Output
from functree.preprocessing.pooling import MIN_SPLICES_FOR_POOLING, pool_adjacent_values
from functree.preprocessing.row_groups import assign_row_groups
from functree.schemas.reports import Source
from functree.schemas.requests import ExplainRequest
from functree.tables.splices import SpliceMetadata

MIN_ROWS = 10


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Encoded rows, real ones first, and the outputs to fit to them.

    ``excluded_columns`` names the input columns that are not features. ``row_number_features``
    names the features that may be row numbers. ``merged_row_count`` counts the duplicates that were
    merged into ``weights``. ``roles`` maps request fields such as `group_by` to their columns. Rows
    with the same index in ``groups`` are held out together and, if ``dependent``, have correlated
    noise. ``offset`` is the logarithm of each row's exposure.
    """

    features: tuple[Feature, ...]
    x: Floats
    outcome: str
    outputs: dict[str, Output]
    scale: Scale
    source: Source
    real_row_count: int
    weights: Floats | None = None
    groups: Ints | None = None
    dependent: bool = False
    offset: Floats | None = None
    excluded_columns: tuple[str, ...] = ()
    roles: dict[str, str] = field(default_factory=dict)
    feature_groups: FeatureGroups = field(default_factory=dict)
    row_number_features: tuple[str, ...] = ()
    dropped_row_count: int = 0
    merged_row_count: int = 0
    notices: tuple[Notice, ...] = ()

    def build_sample(self, output_name: str) -> Sample:
        """Return the fitting sample for the output ``output_name``."""
        output = self.outputs[output_name]
        return Sample(
            self._fitted_x,
            output.y,
            tuple(len(feature.levels) for feature in self.features),
            output.loss,
            self.weights,
            self.groups,
            dependent=self.dependent,
            offset=self.offset,
            bounds=output.compute_bounds(),
            probes=self.source == "probes",
        )

    @cached_property
    def _fitted_x(self) -> Floats:
        if len(self.x) - self.real_row_count < MIN_SPLICES_FOR_POOLING * self.real_row_count:
            return self.x
        columns = zip(self.x.T, self.features, strict=True)
        return stack_columns([v if f.levels else pool_adjacent_values(v, self.real_row_count) for v, f in columns])

    def compute_residuals(self, output_name: str, tree: FunctionTree) -> Floats:
        """Return the outcome minus its expected value under ``tree``."""
        output, offset = self.outputs[output_name], 0.0 if self.offset is None else self.offset
        return output.y - apply_inverse_link(output.loss, tree.predict(self.x) + offset)

    def drop_features(self, names: Sequence[str]) -> Self:
        """Return the same rows without the features in ``names``."""
        columns = [j for j, feature in enumerate(self.features) if feature.name not in names]
        features = tuple(self.features[j] for j in columns)
        return replace(
            self,
            features=features,
            feature_groups=validate_feature_groups(self.feature_groups, features, names),
            x=stack_columns([self.x[:, j] for j in columns]),
            excluded_columns=(*self.excluded_columns, *names),
        )


def prepare_training_data(
    columns: Sequence[Column],
    outcome: Outcome,
    *,
    request: ExplainRequest | None = None,
    roles: Mapping[str, Column] | None = None,
    splices: SpliceMetadata | None = None,
    min_rows: int = MIN_ROWS,
) -> TrainingData:
    """Drop the unusable rows and columns, and encode the rest.

    ``request`` must spell column names as ``columns`` does. ``roles`` holds the columns for its
    fields `weights`, `group_by`, `time_order` and `exposure`.
    """
    request, roles = request or ExplainRequest(), dict(roles or {})
    if "weights" in roles:
        roles["weights"] = replace(roles["weights"], values=validate_weights(roles["weights"]))
    row_mask, notices = select_usable_rows(outcome.get_finite_mask(), outcome.name, roles)
    real_row_count = int(row_mask[: splices.real_rows if splices else None].sum())
    _check_row_count(real_row_count, min_rows, notices)
    if not row_mask.all():
        outcome, roles = outcome.take(row_mask), {role: c.take(row_mask) for role, c in roles.items()}
    role_values = {role: column.values for role, column in roles.items()}
    exposure = role_values.get("exposure")
    outputs, scale, offset, output_notices = build_outputs_and_offset(outcome, request.options, exposure)
    protected_names = {*(request.features or ()), *request.categorical}
    if splices:
        scored_columns = [column.take(row_mask) for column in columns] if not row_mask.all() else columns
        used_identifiers = find_used_identifiers(scored_columns, outcome.columns, real_row_count)
        protected_names.update(used_identifiers, (column.name for column in columns if column.type == "numeric"))
        output_notices += build_column_notices("opaque_column", used_identifiers)
    feature_columns, feature_notices = _select_feature_columns(
        columns, row_mask, request, protected_names, real_row_count
    )
    features = tuple(column.to_feature() for column in feature_columns)
    used_names = {name for feature in features for name in (feature.name, *feature.indicators)}
    input_names = [*(column.name for column in columns), *(request.one_hot or ())]
    excluded_columns = tuple(name for name in input_names if name not in used_names)
    row_number_features = tuple(c.name for c in feature_columns if c.name not in protected_names and is_row_number(c))
    groups = assign_row_groups(roles.get("group_by"), roles.get("time_order"))
    training = TrainingData(
        features,
        stack_columns([column.values for column in feature_columns]),
        outcome.name,
        {output.name: output for output in outputs},
        scale,
        outcome.source,
        real_row_count,
        weights=role_values["weights"] / role_values["weights"].mean() if "weights" in role_values else None,
        groups=splices.groups[row_mask] if splices else groups,
        dependent=groups is not None,
        offset=offset,
        excluded_columns=excluded_columns,
        roles={role: column.name for role, column in roles.items()},
        feature_groups=validate_feature_groups(request.feature_groups or {}, features, excluded_columns),
        row_number_features=row_number_features,
        dropped_row_count=int(np.count_nonzero(~row_mask)),
        notices=(*notices, *output_notices, *feature_notices),
    )
    return _merge_duplicate_rows(training) if training.groups is None else training


def validate_weights(column: Column) -> Floats:
    """Validate the weights in ``column``, and return them scaled to a maximum of 1."""
    if not validate_nonnegative(column, "weight").any():
        raise InputError(f"The weights in {quote_text(column.name)} are all zero.")
    scaled: Floats = column.values / column.values.max()
    return scaled


def _merge_duplicate_rows(training: TrainingData) -> TrainingData:
    """Merge duplicate rows into one with their total weight, which preserves every average."""
    offsets = [] if training.offset is None else [training.offset]
    groups = find_duplicate_groups([*training.x.T, *(output.y for output in training.outputs.values()), *offsets])
    if groups is None:
        return training
    rows = np.sort(np.unique(groups, return_index=True)[1])
    weights = np.bincount(groups, training.weights)[groups[rows]]
    duplicate_count = len(groups) - len(rows)
    message = (
        f"{duplicate_count:,} of {len(groups):,} rows are exact copies of others. They add to the "
        "weight of their originals, but do not count as further evidence."
    )
    return replace(
        training,
        x=stack_columns([values[rows] for values in training.x.T]),
        outputs={name: replace(output, y=output.y[rows]) for name, output in training.outputs.items()},
        offset=offsets[0][rows] if offsets else None,
        real_row_count=len(rows),
        weights=weights / weights.mean(),
        merged_row_count=duplicate_count,
        notices=(*training.notices, Notice("duplicate_rows", message)),
    )


def select_usable_rows(
    has_outcome: Bools, outcome_name: str, roles: Mapping[str, Column]
) -> tuple[Bools, list[Notice]]:
    """Return a mask of the rows with an outcome and positive weight and exposure, and notices."""
    has_weight = has_outcome & (roles["weights"].values > 0) if "weights" in roles else has_outcome
    is_usable = has_weight & (validate_exposure(roles["exposure"]) > 0) if "exposure" in roles else has_weight

    def describe_rows(row_mask: Bools, reason: str) -> str:
        return f"{row_mask.sum():,} of {len(row_mask):,} rows have {reason}, and are left out."

    notices = []
    if (row_mask := ~has_outcome).any():
        reason = f"no finite value of {quote_text(outcome_name)}"
        notices.append(Notice("missing_outcome", describe_rows(row_mask, reason)))
    if (row_mask := has_outcome & ~has_weight).any():
        notices.append(Notice("zero_weights", describe_rows(row_mask, "a weight of zero")))
    if (row_mask := has_weight & ~is_usable).any():
        notices.append(Notice("zero_exposure", describe_rows(row_mask, "no exposure")))
    return is_usable, notices


def _check_row_count(row_count: int, min_rows: int, notices: list[Notice]) -> None:
    if row_count < min_rows:
        message = f"Too few rows: {row_count} sample(s) can be used, and a fit needs {min_rows} or more."
        raise InputError(" ".join([message, *(notice.message for notice in notices)]))


def _select_feature_columns(
    columns: Sequence[Column], row_mask: Bools, request: ExplainRequest, protected_names: set[str], real_row_count: int
) -> tuple[list[Column], list[Notice]]:
    """Merge one-hot groups, keep the rows in ``row_mask``, and drop unusable columns. Return the rest, and notices."""
    groups, notices = choose_groups(columns, request.one_hot)
    merged = merge_groups(columns, groups)
    if not row_mask.all():
        merged = [column.take(row_mask) for column in merged]
    usable_columns, selection_notices = select_usable_columns(
        merged, protected_names=protected_names, real_row_count=real_row_count
    )
    if not usable_columns:
        reasons = [notice.message for notice in selection_notices] or ["The outcome is the only column."]
        raise InputError(" ".join(["No column is left to be a feature.", *reasons]))
    return [_apply_column_type(column, request.categorical) for column in usable_columns], notices + selection_notices


def _apply_column_type(column: Column, categorical: Collection[str]) -> Column:
    """Convert ``column`` to categorical if required. A one-hot feature keeps its unused levels."""
    is_categorical = column.type == "categorical" or column.name in categorical
    return column.to_categorical() if is_categorical and not column.indicators else column
