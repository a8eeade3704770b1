"""The interactive HTML page of a report. Its numbers come from the standard queries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from markupsafe import Markup

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import get_link
from functree.core.errors import InputError
from functree.core.links import JOINT_LINKS
from functree.core.names import escape_control_characters
from functree.effects import Explainer, compute_grid, compute_node_influences
from functree.effects.outcome_effects import OutcomeEffects
from functree.presentation import labels
from functree.presentation.cautions import compute_plot_error, get_cautions
from functree.presentation.cube import Cube
from functree.queries._grids import GridRequest
from functree.queries._units import build_grid_in_units
from functree.queries.interaction import InteractionRequest
from functree.queries.partial_dependence import PartialDependenceRequest
from functree.queries.regions import Regions
from functree.report import effect_descriptions, sentences
from functree.report.charts import build_grid_chart
from functree.report.reliability import describe_reliability
from functree.report.rendering import render_template
from functree.report.views import MIN_PLOTTED_STRENGTH, View, Views, compute_max_listed_effects
from functree.runtime.threads import parallel_map
from functree.schemas.effects import Effect
from functree.schemas.grids import Grid
from functree.schemas.reports import OutputReport, Report
from functree_common.fields import Json
from functree_common.progress import iter_with_progress

OUTCOME_ROWS = 500
"""The number of rows sampled for outcome units, where every row is scored at every grid cell."""
_OUTCOME_BUDGET_SECONDS = 3.0
"""The CPU time budget of a page for outcome units, which is compared with an estimate of the work."""
_MODEL_SAMPLE_ROWS, _MAX_MODEL_ROWS = 200, 100_000
"""The rows that a curve of a called model averages, and the limit on the rows that it scores for one page."""
_MAX_PLOT_ERROR = 0.95
"""An effect whose plot error is at least this fraction of its strength is not plotted."""
_MAX_TREE_NODES, _MAX_REGION_FEATURES = 600, 4
"""The maximum numbers of tree nodes and of features with regions, divided among the outputs."""


class _TreeNode(NamedTuple):
    feature: str
    influence: float
    children: list[Any]


class _TreeListing(NamedTuple):
    """The listed nodes of a tree. If the surrogate is an average, ``averaged_count`` is its tree count,
    and the nearest tree is listed.
    """

    node_count: int
    listed_count: int
    averaged_count: int
    roots: list[_TreeNode]


@dataclass(frozen=True)
class _OutputSection:
    """The page content for one output. ``regions`` is keyed by feature."""

    output: OutputReport
    quantity: Markup
    top_features: Markup
    interactions: Markup
    prefers_groups: bool
    effects: list[Effect]
    views: Views
    charts: dict[View, Json]
    regions: dict[str, Regions]
    tree: _TreeListing | None

    @property
    def strongest_interaction(self) -> float:
        interactions = effect_descriptions.select_reliable_interactions(self.output)
        return max((effect.strength for effect in interactions), default=0.0)

    @property
    def has_all_views(self) -> bool:
        return all(self.views.find_view(effect.features) for effect in self.effects)


def render_report_page(analysis: Analysis, threads: int = 1) -> str:
    """Render the report of ``analysis``. The summary tree of an exact model is included only if it
    is already fitted.
    """
    report = analysis.available_report
    sorted_outputs = sorted(report.outputs, key=lambda output: not output.effects)
    sections = [
        _build_section(analysis, report, output, threads) for output in iter_with_progress(sorted_outputs, "drawing")
    ]
    views = [(escape_control_characters(item.output.name), _serialize_views(report, item)) for item in sections]
    return render_template(
        "report.html",
        views,
        report=report,
        reliability=describe_reliability(report),
        sections=sections,
        describe_regions=effect_descriptions.describe_regions,
        get_split_features=effect_descriptions.get_split_features,
        has_model=analysis.scorer is not None,
        has_outcome_units=any("pd outcome" in item for section in sections for item in section.charts.values()),
    )


def _build_section(analysis: Analysis, report: Report, output: OutputReport, threads: int) -> _OutputSection:
    """Compute the sentences, views and charts that the page shows for ``output``."""
    effects, output_count = sentences.sort_stable_first(output.effects), len(report.outputs)
    strengths = {
        tuple(effect.features): effect.strength for effect in effects if compute_plot_error(effect) < _MAX_PLOT_ERROR
    }
    views = Views(analysis.explainer, output.name, strengths)
    charts, regions = _compute_charts_and_regions(analysis, output, views, threads)
    return _OutputSection(
        output=output,
        quantity=sentences.describe_quantity(report, output),
        top_features=sentences.describe_top_features(output),
        interactions=sentences.describe_interactions(report, output),
        prefers_groups=sentences.should_prefer_groups(output),
        effects=_select_listed_effects(effects, views, compute_max_listed_effects(output_count)),
        views=views,
        charts=charts,
        regions=regions,
        tree=_build_tree_listing(analysis, output.name, _MAX_TREE_NODES // output_count) if output.nodes else None,
    )


def _select_listed_effects(effects: list[Effect], views: Views, max_unplotted: int) -> list[Effect]:
    """Return all ``effects`` that have a view, and up to ``max_unplotted`` of the others."""
    unplotted_effects = [
        effect for effect in effects if effect.strength >= 0.001 and not views.find_view(effect.features)
    ]
    selected_features = {tuple(effect.features) for effect in unplotted_effects[:max_unplotted]}
    return [
        effect for effect in effects if tuple(effect.features) in selected_features or views.find_view(effect.features)
    ]


def _compute_charts_and_regions(
    analysis: Analysis, output: OutputReport, views: Views, threads: int
) -> tuple[dict[View, Json], dict[str, Regions]]:
    """Compute the charts and regions of ``output`` in parallel. Regions are the slowest, so they
    are scheduled first.
    """
    region_features = _select_region_features(output, views, _MAX_REGION_FEATURES // len(analysis.model.trees))
    outcome_views = _select_outcome_views(analysis, views, output.name)
    tasks: list[Callable[[], Any]] = [
        *(partial(effect_descriptions.find_reliable_regions, analysis, output, name) for name in region_features),
        *(
            partial(_build_view_charts, analysis, fields, view in outcome_views)
            for view, fields in views.fields.items()
        ),
    ]
    results = parallel_map(lambda task: task(), tasks, threads)
    completed = [result for _, result in zip(iter_with_progress(tasks), results, strict=True)]
    regions = {name: result for name, result in zip(region_features, completed, strict=False) if result}
    charts = dict(zip(views.fields, completed[len(region_features) :], strict=True))
    _replace_with_model_charts(analysis, views, {view: charts[view] for view in charts if view in outcome_views})
    return charts, regions


def _replace_with_model_charts(analysis: Analysis, views: Views, charts: dict[View, Json]) -> None:
    """Compute the leading curves in outcome units from the model, in one thread, since it may not be thread-safe.

    The model scores no more rows than it did for the explanation, so the time is bounded for a slow model too.
    """
    max_rows = min(analysis.report.scored_rows or 0, _MAX_MODEL_ROWS) if analysis.scorer else 0
    remaining_rows = max_rows // len(analysis.model.trees)
    units = {"units": "outcome", "rows": _MODEL_SAMPLE_ROWS, "basis": "model"}
    for view, view_charts in charts.items():
        row_count = (views.cell_counts[view] + 1) * min(_MODEL_SAMPLE_ROWS, len(analysis.reference.x))
        if len(view.features) > 1 or row_count > remaining_rows:
            continue
        remaining_rows -= row_count
        try:
            view_charts |= _build_unit_charts(analysis, views.fields[view], units)
        except InputError as error:
            for kind in ("pd outcome", "pure outcome"):
                view_charts[kind]["notes"].append(escape_control_characters(str(error)))
            return


def _select_region_features(output: OutputReport, views: Views, max_features: int) -> list[str]:
    """Return the features of the leading interactions, those with the most values first within each interaction."""
    interaction_views = (
        views.find_view(effect.features) for effect in effect_descriptions.select_reliable_interactions(output)
    )
    names = dict.fromkeys(name for view in interaction_views if view for name in view.axis_features)
    feature_count = -(-max_features // 2) if views.is_large else max_features
    return [name for name in names if views.find_view([name])][:feature_count]


def _select_outcome_views(analysis: Analysis, views: Views, output: str) -> set[View]:
    """Select the leading views that fit in the time budget for outcome units. Single features get
    half of the budget.
    """
    try:
        link, outputs = get_link(analysis), list(analysis.model.trees)
    except InputError:
        return set()
    if link == "identity":
        return set()
    scored_output_count, effects = len(outputs) if link in JOINT_LINKS else 1, analysis.explainer.get_effects(output)
    selected_views, remaining_seconds = set[View](), [_OUTCOME_BUDGET_SECONDS / len(outputs) / 2] * 2
    for view, cell_count in views.cell_counts.items():
        columns, budget_index = map(analysis.explainer.get_column_index, view.features), len(view.features) > 1
        seconds = OUTCOME_ROWS * scored_output_count * effects.estimate_seconds_per_row(columns, cell_count)
        if seconds <= remaining_seconds[budget_index] / 2 or not selected_views:
            selected_views.add(view)
            remaining_seconds[budget_index] -= seconds
    return selected_views


def _build_view_charts(analysis: Analysis, fields: Json, include_outcome_units: bool) -> Json:
    """Return the charts of a view that need no call to the model."""
    charts = _build_unit_charts(analysis, fields, {"units": "scale"})
    outcome_fields = {"units": "outcome", "rows": OUTCOME_ROWS, "basis": analysis.model.basis}
    return charts | (_build_unit_charts(analysis, fields, outcome_fields) if include_outcome_units else {})


def _build_unit_charts(analysis: Analysis, fields: Json, unit_fields: Json) -> Json:
    row_count, axis_count, charts = len(analysis.reference.x), len(fields["features"]), {}
    partial_dependence = pure_effect = _compute_grid(analysis, PartialDependenceRequest, fields, unit_fields)
    if axis_count > 1 or fields["given"]:
        pure_effect = _compute_grid(analysis, InteractionRequest, fields, unit_fields)
    for kind, result, quantity, base in (
        ("pd", partial_dependence, partial_dependence.quantity, partial_dependence.base),
        ("pure", pure_effect, f"effect on {pure_effect.quantity}", 0.0),
    ):
        notes = [warning.message for warning in result.warnings]
        if analysis.scorer:
            notes.append(labels.describe_basis(result.basis, result.sampled_rows))
        elif result.sampled_rows:
            notes.append(f"In these units the mean is estimated from {result.sampled_rows} of the rows.")
        grid_chart = build_grid_chart(Cube.from_grid(result), axis_count, quantity, row_count, base, notes)
        charts[f"{kind} {unit_fields['units']}"] = grid_chart
    return charts


def _compute_grid(analysis: Analysis, request_type: type[GridRequest], fields: Json, units: Json) -> Grid:
    """Compute the grid for a view's ``fields``, with rare levels pooled."""
    request = request_type(**{key: fields[key] for key in ("features", "given", "output")}, **units)

    def make_grid(explainer: Explainer, outcome: OutcomeEffects | None) -> Grid:
        return compute_grid(explainer, request.kind, **fields, outcome=outcome)

    return build_grid_in_units(analysis, request, make_grid, 1)


def _serialize_views(report: Report, section: _OutputSection) -> list[Json]:
    """Return the charts, notes and links of each view of ``section`` as JSON for the page's script."""
    effects, serialized_views = {frozenset(item.features): item for item in section.output.effects}, []
    for view, charts in section.charts.items():
        if len(view.features) == 1 and (item := section.regions.get(view.axis_features[0])):
            region_notes = [sentence.striptags() for sentence in effect_descriptions.describe_regions(item)]
            charts["regions scale"] = build_grid_chart(
                Cube.from_regions(item), 1, f"effect on {item.quantity}", report.reference_rows, notes=region_notes
            )
        extra_links = [
            (f"the regions of {escape_control_characters(name)}", View((name,)).build_link(kind="regions"))
            for name in view.axis_features + view.slice_features
            if name in section.regions and len(view.features) > 1
        ]
        notes = _describe_effect(effects[view.features])
        serialized_views.append(section.views.serialize_view(view, charts, notes, extra_links))
    return serialized_views


def _describe_effect(effect: Effect) -> list[str]:
    """Return the notes on the strength of ``effect`` and its cautions."""
    kind = "main effect" if effect.order == 1 else f"interaction {labels.format_effect_name(effect.features)}"
    interval = f" ({labels.format_interval(effect.interval)})" if effect.interval else ""
    notes = [f"The {kind} has strength {labels.format_strength(effect.strength)}{interval}."]
    notes += ["That is faint, so mind the numbers on the axis."] * (effect.strength < MIN_PLOTTED_STRENGTH)
    notes += [f"It is marked “{caution.word}”: {caution.meaning}." for caution in get_cautions(effect)]
    if effect.qualified_by:
        notes.append(f"Read it with the stronger {labels.format_effect_name(effect.qualified_by)}.")
    return notes


def _build_tree_listing(analysis: Analysis, output: str, max_nodes: int) -> _TreeListing:
    """List the first ``max_nodes`` nodes. A parent precedes its children, so they form a tree."""
    surrogate = analysis.surrogate
    explainer, refits, averaged_count = surrogate.explainer, surrogate.refits.get(output), 0
    if refits and refits.averaged:
        nearest_model = replace(surrogate.model, trees={output: refits.members[0]})
        explainer, averaged_count = Explainer(nearest_model, surrogate.reference), len(refits.members)
    nodes, roots = explainer.model.function_trees[output].nodes, list[_TreeNode]()
    listed_nodes: list[_TreeNode] = []
    for node, influence in zip(nodes[:max_nodes], compute_node_influences(explainer.get_terms(output)), strict=False):
        listed_nodes.append(_TreeNode(explainer.model.features[node.feature].name, float(influence), []))
        (roots if node.parent is None else listed_nodes[node.parent].children).append(listed_nodes[-1])
    return _TreeListing(len(nodes), len(listed_nodes), averaged_count, roots)
