"""The interactive HTML page of a comparison."""

from dataclasses import dataclass, replace

import numpy as np
from markupsafe import Markup

from functree.comparison.compare import ModelDifference
from functree.core.names import escape_control_characters
from functree.effects import compute_grid
from functree.effects.ice import compute_ice_curves
from functree.preprocessing.reference import sample_rows
from functree.presentation import labels
from functree.presentation.cautions import ENTANGLED
from functree.presentation.cube import Cube, Dimension
from functree.report import comparison_summary
from functree.report.charts import build_categorical_axis, build_grid_chart
from functree.report.rendering import render_template
from functree.report.views import MIN_PLOTTED_STRENGTH, View, Views, compute_max_listed_effects
from functree.schemas.comparisons import EffectChange, OutputChange, Violation
from functree.schemas.grids import Axis, GridKind
from functree_common.fields import Json
from functree_common.progress import iter_with_progress

_MAX_MONOTONE_CHARTS, _MAX_ICE_CURVES = 6, 100
_GRID_KINDS: dict[str, GridKind] = {"pd": "partial-dependence", "pure": "interaction"}


@dataclass(frozen=True)
class _OutputSection:
    """The page content for one output. Effects that violate a rule, or may do so, are first."""

    output: OutputChange
    summary: Markup
    effects: list[EffectChange]
    violating: list[list[str]]
    undecided: list[list[str]]
    ice_charts: dict[str, Json]
    views: Views


def render_comparison_page(comparison: ModelDifference) -> str:
    """Return the HTML page of ``comparison``."""
    result = comparison.result
    sections = [_build_section(comparison, output) for output in result.outputs]
    views = [
        (escape_control_characters(section.output.name), _serialize_views(comparison, section))
        for section in iter_with_progress(sections, "drawing")
    ]
    return render_template(
        "comparison.html",
        views,
        result=result,
        verdict=comparison_summary.describe_verdict(result),
        rules=comparison_summary.describe_rules(result),
        loss_change=comparison_summary.describe_loss_change(result),
        methodology=comparison_summary.describe_methodology(result),
        sections=sections,
        entangled=ENTANGLED,
    )


def _build_section(comparison: ModelDifference, output: OutputChange) -> _OutputSection:
    """Select what the page shows for ``output``, with the effects that break a rule first."""
    result, output_count = comparison.result, len(comparison.result.outputs)
    violating_features, undecided_features = (
        [violation.features for violation in violations if violation.output == output.name]
        for violations in (result.violations, result.undecided)
    )
    effects = [effect for effect in result.effects if effect.output == output.name]
    effects.sort(
        key=lambda effect: (effect.features not in violating_features, effect.features not in undecided_features)
    )
    effects = effects[: compute_max_listed_effects(output_count)]
    sizes = {
        tuple(effect.features): max(effect.difference, MIN_PLOTTED_STRENGTH * (effect.features in violating_features))
        for effect in effects
    }
    monotone_violations = [
        violation
        for violation in (*result.violations, *result.undecided)
        if violation.rule == "monotone" and violation.output == output.name
    ]
    return _OutputSection(
        output=output,
        summary=comparison_summary.describe_output_change(result, output),
        effects=effects,
        violating=violating_features,
        undecided=undecided_features,
        ice_charts={
            violation.features[0]: _build_ice_chart(comparison, violation)
            for violation in monotone_violations[: max(_MAX_MONOTONE_CHARTS // output_count, 1)]
        },
        views=Views(comparison.candidate, output.name, sizes),
    )


def _serialize_views(comparison: ModelDifference, section: _OutputSection) -> list[Json]:
    """Return the charts and notes of each view of ``section`` as JSON for the page's script."""
    effects, serialized_views = {frozenset(item.features): item for item in section.effects}, []
    for view in section.views.fields:
        charts = {
            f"{key} scale": _build_comparison_chart(comparison, section.views, view, kind)
            for key, kind in _GRID_KINDS.items()
        }
        effect = effects[view.features]
        sizes = map(labels.format_strength, (effect.base, effect.candidate, effect.difference))
        notes = ["Its strength is {} in the base and {} in the candidate. The difference is {}.".format(*sizes)]
        notes += ["This is the candidate minus the base."] * bool(view.slice_features)
        serialized_views.append(section.views.serialize_view(view, charts, notes))
    return serialized_views


def _build_comparison_chart(comparison: ModelDifference, views: Views, view: View, kind: GridKind) -> Json:
    """Build the chart of ``view``, with each model centered on its own mean. A sliced view shows
    only the difference.
    """
    fields = views.fields[view]
    grids = {name: compute_grid(getattr(comparison, name), kind, **fields) for name in ("base", "candidate")}
    cubes = {name: Cube.from_grid(item) for name, item in grids.items()}
    cube = replace(cubes["base"], values=cubes["candidate"].values - cubes["base"].values)
    if not view.slice_features:
        cube = Cube.stack_cubes(cubes | {"candidate minus base": cube} if view.axis_features[1:] else cubes)
    notes = [item.message for item in grids["base"].warnings]
    quantity = f"effect on {comparison.describe_quantity(fields['output'])}"
    return build_grid_chart(cube, len(view.axis_features), quantity, comparison.result.rows, notes=notes)


def _build_ice_chart(comparison: ModelDifference, violation: Violation) -> Json:
    """Build the candidate's ICE curves for ``violation``, each shifted to start at zero.

    A called model has the stored curve of its worst row. Any other has curves for a sample of rows.
    """
    explainer, output = comparison.candidate, violation.output
    if stored := violation.example and violation.example.curve:
        axis, curves = Dimension.from_axis(stored.axis), np.array([stored.predictions])
    else:
        column, x = explainer.get_column_index(violation.features[0]), explainer.reference.x
        codes, rows = explainer.get_marginal(column).select_axis_values(32), sample_rows(len(x), _MAX_ICE_CURVES)
        curves = compute_ice_curves(explainer.get_effects(output), x[rows], column, codes)
        axis = Dimension.from_axis(Axis.from_feature(explainer.model.features[column], codes))
    curve_dimension = build_categorical_axis("curve", map(str, range(1, len(curves) + 1)))
    cube = Cube((axis, curve_dimension), (curves - curves[:, :1]).T, np.zeros(curves.T.shape))
    ice_chart = build_grid_chart(cube, 1, f"change in {comparison.describe_quantity(output)}", 0)
    series = [{key: curve[key] for key in curve if key != "rows"} for curve in ice_chart["series"]]
    return ice_chart | {"series": series, "rows": None}
