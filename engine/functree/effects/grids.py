"""Effect grids by feature name, with the share of the rows that supports each cell."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from math import prod

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.names import format_list
from functree.effects.ale import compute_ale
from functree.effects.base import Codes
from functree.effects.explainer import Explainer
from functree.effects.outcome_effects import OutcomeEffects
from functree.effects.rare_levels import choose_pooled_axes, pool_rare_levels
from functree.effects.support import compute_support
from functree.schemas.effects import Method
from functree.schemas.grids import Axis, Grid, GridKind, Slice
from functree.tables.limits import Limits

ValuesByFeature = Mapping[str, Sequence[object] | None]
"""Values by feature name. None selects the default values."""

MAX_SLICES = 256
DEFAULT_POINTS = {1: 32, 2: 32, 3: 12, 4: 8}
"""The number of values on a numeric axis, by the number of axes."""


def compute_grid(
    explainer: Explainer,
    kind: GridKind,
    features: Sequence[str],
    *,
    values: ValuesByFeature | None = None,
    given: ValuesByFeature | None = None,
    points: int | None = None,
    method: Method = "pd",
    output: str | None = None,
    max_cells: int = Limits.max_grid_cells,
    outcome: OutcomeEffects | None = None,
    pool_rare: bool = False,
) -> Grid:
    """Return the centered partial dependence on ``features``, or their pure interaction.

    Slices of PD are sections of the joint PD on ``features`` and ``given``. They share its center,
    so one slice lies above another where the model predicts more. A slice of an interaction is the
    pure effect of the model with the ``given`` features fixed, centered separately. With
    ``outcome``, that computes the values. With ``pool_rare``, no axis names a rare level.
    """
    output, values, given = explainer.resolve_output(output), values or {}, given or {}
    _check_distinct_features(explainer, [*features, *given])
    axes = _build_axis_codes(explainer, features, values, points or DEFAULT_POINTS[len(features)])
    slice_codes = _build_slice_codes(explainer, given)
    if pool_rare:
        axes = choose_pooled_axes(explainer, axes, prod(map(len, slice_codes.values())))
    _check_grid_size(axes, slice_codes, max_cells)
    effects = explainer.get_effects(output)
    if outcome:
        # An interaction also needs the partial dependence on every subset of the axes.
        sizes = [len(codes) + (kind == "interaction") for codes in axes.values()]
        outcome = outcome.limit_rows(prod([*sizes, *map(len, slice_codes.values())]))
        surfaces, base = outcome.compute_surfaces(kind, axes, slice_codes), outcome.mean
    else:
        surfaces, base = effects.compute_surfaces(kind, axes, slice_codes, method), effects.mean
        if kind == "partial-dependence" and method == "pd":
            first_cell_row, all_codes = explainer.reference.x[:1].copy(), axes | slice_codes
            first_cell_row[0, list(all_codes)] = [codes[0] for codes in all_codes.values()]
            base = effects.compute_dependence([tuple(sorted(all_codes))], first_cell_row)[0, 0] - surfaces.flat[0]
    explicit_columns = {
        explainer.get_column_index(name)
        for name, feature_values in {**values, **given}.items()
        if feature_values is not None
    }
    result = _build_grid(explainer, output, axes, slice_codes, surfaces, base, explicit_columns, outcome)
    if pool_rare:
        pool_rare_levels(explainer, result, axes)
    return result


def compute_ale_grid(
    explainer: Explainer,
    feature: str,
    *,
    points: int | None = None,
    output: str | None = None,
    outcome: OutcomeEffects | None = None,
) -> Grid:
    """Return the accumulated local effects of ``feature`` as a grid."""
    output = explainer.resolve_output(output)
    axes = _build_axis_codes(explainer, [feature], {}, points or DEFAULT_POINTS[1])
    ((column, codes),) = axes.items()
    marginal = explainer.get_marginal(column)
    outcome = outcome and outcome.limit_rows(marginal.value_count + 1 if marginal.categorical else len(codes))
    effects = outcome or explainer.get_effects(output)
    curve = compute_ale(effects, column, codes, categorical=marginal.categorical)
    return _build_grid(explainer, output, axes, {}, [curve], effects.mean, set(), outcome)


def _check_distinct_features(explainer: Explainer, features: list[str]) -> None:
    names = explainer.get_feature_names(map(explainer.get_column_index, features))
    if duplicates := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"A feature is either one axis or given, but the request repeats {format_list(duplicates)}.")


def _build_axis_codes(
    explainer: Explainer, features: Sequence[str], values: ValuesByFeature, point_count: int
) -> Codes:
    """Return the codes of each axis: the requested ``values``, or else up to ``point_count`` default ones."""
    columns = [explainer.get_column_index(name) for name in features]
    values_by_column = {explainer.get_column_index(name): column_values for name, column_values in values.items()}
    if extra_names := explainer.get_feature_names(column for column in values_by_column if column not in columns):
        raise InputError(f"The grid has values for {format_list(extra_names)}, which `features` lacks.")
    return {
        column: explainer.get_marginal(column).select_axis_values(point_count)
        if (column_values := values_by_column.get(column)) is None
        else _encode_values(explainer, column, column_values)
        for column in columns
    }


def _build_slice_codes(explainer: Explainer, given: ValuesByFeature) -> Codes:
    """Return the codes to slice by for each feature in ``given``. A value of None selects the default ones."""
    values_by_column = {explainer.get_column_index(name): column_values for name, column_values in given.items()}
    return {
        column: explainer.get_marginal(column).select_slice_values()
        if column_values is None
        else _encode_values(explainer, column, column_values)
        for column, column_values in values_by_column.items()
    }


def _encode_values(explainer: Explainer, column: int, values: Sequence[object]) -> Floats:
    feature = explainer.model.features[column]
    if not len(values):
        raise InputError(f"Give at least one value for {feature.name!r}.")
    return feature.encode(values)


def _check_grid_size(axes: Codes, slice_codes: Codes, max_cells: int) -> None:
    """Raise ``InputError`` if the grid has more than ``MAX_SLICES`` slices or ``max_cells`` cells."""
    slice_count = prod(map(len, slice_codes.values()))
    if slice_count > MAX_SLICES:
        raise InputError(f"The given values make {slice_count:,} slices; the limit is {MAX_SLICES}.")
    sizes = [len(codes) for codes in (axes | slice_codes).values()]
    if prod(sizes) > max_cells:
        raise InputError(
            f"The grid is too large: {' × '.join(map(str, sizes))} makes {prod(sizes):,} cells, "
            f"and the limit is {max_cells:,}. Lower `points`, or choose fewer values or features."
        )


def _build_grid(
    explainer: Explainer,
    output: str,
    axes: Codes,
    slice_codes: Codes,
    surfaces: Iterable[Floats],
    base: float,
    explicit_columns: set[int],
    outcome: OutcomeEffects | None,
) -> Grid:
    """Assemble the reply from one of ``surfaces`` per slice, with decoded axes and the support of each cell."""
    given_axes = [_build_axis(explainer, column, codes) for column, codes in slice_codes.items()]
    names = [axis.feature for axis in given_axes]
    combinations = product(*(axis.values for axis in given_axes))
    slices = [
        Slice(given=dict(zip(names, values, strict=True)), share=share, values=surface, support=cell_support)
        for values, surface, (share, cell_support) in zip(
            combinations, surfaces, compute_support(explainer, axes, slice_codes), strict=True
        )
    ]
    grid_axes = [_build_axis(explainer, column, codes) for column, codes in axes.items()]
    default_axes = {j: codes for j, codes in (axes | slice_codes).items() if j not in explicit_columns}
    return Grid(
        output=output,
        scale=explainer.model.scale,
        basis=(outcome and outcome.basis) or explainer.model.basis,
        sampled_rows=len(outcome.shares) if outcome and len(outcome.shares) < len(explainer.shares) else None,
        base=base,
        axes=grid_axes,
        given=given_axes,
        slices=slices,
        warnings=_build_truncation_notices(explainer, default_axes),
    )


def _build_axis(explainer: Explainer, column: int, codes: Floats) -> Axis:
    return Axis.from_feature(explainer.model.features[column], codes)


def _build_truncation_notices(explainer: Explainer, axes: Codes) -> list[Notice]:
    """Return a notice for each categorical axis that omits levels."""
    notices = []
    for column, codes in axes.items():
        marginal, level_count = explainer.get_marginal(column), int((~np.isnan(codes)).sum())
        if marginal.categorical and level_count < marginal.value_count:
            (name,) = explainer.get_feature_names([column])
            message = (
                f"The grid has the {level_count:,} most frequent of the {marginal.value_count:,} "
                f"levels of {name!r}. To see others, list them in `grid` or `given`."
            )
            notices.append(Notice("levels_left_out", message, (name,)))
    return notices
