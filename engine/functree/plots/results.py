"""Plots of evaluation and drift results."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from functree.core.features import format_level
from functree.core.names import match_name
from functree.drift.results import DriftResult, FeatureDrift
from functree.evaluation.metrics import Observed
from functree.evaluation.results import EvaluationResult
from functree.evaluation.slopes import JudgedEffect
from functree.plots.axis_scales import configure_value_axis, set_axis_label, set_tick_labels
from functree.plots.canvas import Canvas
from functree.plots.colors import CATEGORICAL_COLORS, CURVE_COLOR, GRID_COLOR, NEGATIVE_COLOR, POSITIVE_COLOR
from functree.plots.panels import show_spines
from functree.plots.strengths import create_bar_axes
from functree.presentation import labels
from functree_common.fields import Json

_MAX_EFFECTS, _MAX_TICKS = 20, 14
_PREDICTED_COLOR = CATEGORICAL_COLORS[1]


@singledispatch
def draw_result(result: object, canvas: Canvas, options: Json) -> Any:
    """Draw ``result`` on ``canvas``. ``options`` may select the `output`, and the part of it to draw."""
    raise TypeError(f"No plot is registered for {type(result).__name__}.")


def _select_output(outputs: Sequence[Any], options: Json) -> Any:
    """Return the output that ``options`` names, or else the first."""
    outputs_by_name = {output.name: output for output in outputs}
    return outputs_by_name[match_name(format_level(options.get("output", outputs[0].name)), outputs_by_name, "output")]


@draw_result.register
def _draw_evaluation(result: EvaluationResult, canvas: Canvas, options: Json) -> Any:
    """Draw observed and predicted means along the `feature` in ``options``, or else the effects' slopes."""
    output = _select_output(result.outputs, options)
    if "feature" in options:
        name = match_name(str(options["feature"]), output.along, "feature")
        ax = _draw_observed_and_predicted(canvas, bins := output.along[name])
        _label_bins(canvas, name, [value_bin.label for value_bin in bins])
        return ax
    return _draw_slopes(canvas, [effect for effect in output.effects[:_MAX_EFFECTS] if effect.interval])


@draw_result.register
def _draw_drift(result: DriftResult, canvas: Canvas, options: Json) -> Any:
    """Draw the mean of each group, or the change by feature if there is one group or ``options`` selects one."""
    groups = {labels.format_level(item.group): _select_output(item.outputs, options) for item in result.groups}
    quantity = f"mean {labels.describe_prediction(result.scale, result.units, result.has_calibrator)}"
    if "group" in options or len(groups) == 1:
        group_name = labels.format_level(options["group"]) if "group" in options else next(iter(groups))
        return _draw_feature_changes(canvas, groups[match_name(group_name, groups, "group")].features, quantity)
    ax, outputs = canvas.get_axes(560, 190), list(groups.values())
    interval_bounds = np.array([item.interval for item in outputs]) + outputs[0].baseline_mean
    ax.axhline(outputs[0].baseline_mean, color=GRID_COLOR, linewidth=1.5)
    ax.vlines(range(len(outputs)), *interval_bounds.T, color=CURVE_COLOR, linewidth=1)
    ax.plot([item.mean for item in outputs], "o", color=CURVE_COLOR, markersize=4)
    configure_value_axis(canvas, ax.yaxis, quantity)
    _label_bins(canvas, result.split_by or "", list(groups))
    show_spines(ax, "bottom")
    return ax


def _draw_feature_changes(canvas: Canvas, features: list[FeatureDrift], quantity: str) -> Any:
    """Draw a bar and an interval for the leading ``features``. A bar is hollow unless significant."""
    top_features = features[: _MAX_EFFECTS // 2 + 2]
    ax = create_bar_axes(canvas, [[feature.feature] for feature in top_features], 440, f"change in the {quantity}")
    edge_colors = [POSITIVE_COLOR if feature.change > 0 else NEGATIVE_COLOR for feature in top_features]
    fill_colors = [
        edge_color if feature.significant else "none"
        for feature, edge_color in zip(top_features, edge_colors, strict=True)
    ]
    rows, intervals = range(len(top_features)), np.array([feature.interval for feature in top_features])
    ax.barh(rows, [feature.change for feature in top_features], 0.6, color=fill_colors, edgecolor=edge_colors)
    ax.hlines(rows, *intervals.T, color=canvas.text_color, linewidth=1)
    ax.axvline(0, color=GRID_COLOR, linewidth=1)
    canvas.notes += labels.describe_omitted_changes([feature.change for feature in features[len(top_features) :]])
    return ax


def _label_bins(canvas: Canvas, axis_label: str, bin_labels: list[str]) -> None:
    """Label the x axis with ``bin_labels`` at 0, 1, 2 and so on."""
    axis, ticks = canvas.ax.xaxis, list(enumerate(bin_labels))[:: -(-len(bin_labels) // _MAX_TICKS)]
    rotated_style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    needs_rotation = max(map(len, bin_labels)) * len(ticks) > 50
    set_axis_label(canvas, axis, axis_label)
    set_tick_labels(canvas, axis, ticks, 150, **rotated_style if needs_rotation else {})
    axis.grid(False)


def _draw_observed_and_predicted(canvas: Canvas, bins: Sequence[Observed]) -> Any:
    """Draw the predicted mean of each of ``bins`` as a line, and the observed mean with its interval."""
    positions = range(len(bins))
    ax, predicted = canvas.get_axes(380, 190), [value_bin.predicted for value_bin in bins]
    (line,) = ax.plot(positions, predicted, "_-", color=_PREDICTED_COLOR, linewidth=1.2, markersize=9)
    (dots,) = ax.plot(positions, [value_bin.observed for value_bin in bins], "o", color=CURVE_COLOR, markersize=4)
    # Save the limits: the interval of a small bin would compress all the others.
    limits = ax.get_ylim()
    interval_bounds = np.array([value_bin.interval for value_bin in bins])
    ax.vlines(positions, *interval_bounds.T, color=CURVE_COLOR, linewidth=1)
    padding = np.ptp(limits) / 2
    ax.set_ylim(max(ax.get_ylim()[0], limits[0] - padding), min(ax.get_ylim()[1], limits[1] + padding))
    configure_value_axis(canvas, ax.yaxis, "mean")
    canvas.draw_legend("", [("observed", dots), ("predicted", line)], above=True)
    show_spines(ax, "bottom")
    return ax


def _draw_slopes(canvas: Canvas, effects: list[JudgedEffect]) -> Any:
    """Draw the slope and interval of each of ``effects``, with a marker for its verdict."""
    ax = create_bar_axes(canvas, [effect.features for effect in effects], 440, "slope")
    for value in (0, 1):
        ax.axvline(value, color=GRID_COLOR, linewidth=1)
    for row, effect in enumerate(effects):
        style = _get_marker_style(effect.confirmed, effect.overstated)
        ax.plot(effect.interval, (row, row), color=style["color"], linewidth=1.2)
        ax.plot([effect.slope], [row], **style)
    slopes = [effect.slope or 0.0 for effect in effects]
    ax.set_xlim(min([-0.3, *slopes]) - 0.2, max([1.3, *slopes]) + 0.2)
    flags_by_verdict = {"confirmed": (1, 0), "undecided": (0, 0), "overstated": (0, 1), "both": (1, 1)}
    entries = [(name, Line2D([], [], **_get_marker_style(*flags))) for name, flags in flags_by_verdict.items()]
    canvas.draw_legend("", entries, above=True)
    if any(effect.stands_in for effect in effects):
        canvas.notes.append("A clear slope is undecided if it may only stand in for other effects.")
    return ax


def _get_marker_style(confirmed: object, overstated: object) -> Json:
    color = POSITIVE_COLOR if overstated else CURVE_COLOR
    fill_color = color if confirmed else "white"
    return {"marker": "o", "linestyle": "", "color": color, "markerfacecolor": fill_color}
