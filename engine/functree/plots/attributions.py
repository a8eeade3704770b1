"""Plots of Shapley values: a waterfall for one row, and a summary for many."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable

from functree.core.arrays import Floats, Ints
from functree.core.features import Feature
from functree.plots import colors
from functree.plots.axis_scales import set_axis_label
from functree.plots.canvas import Canvas
from functree.plots.curves import draw_zero_line
from functree.plots.strengths import create_bar_axes, label_bar
from functree.plots.text_metrics import truncate_text
from functree.presentation import labels
from functree.queries._reasons import Reason
from functree.queries.attributions import Attributions

_MAX_PLOTTED_ROWS = 1000
_DENSITY_BIN_COUNT = 60


def draw_waterfall(canvas: Canvas, attributions: Attributions, width: int) -> Any:
    """Draw the first row's reasons as steps from the baseline mean to its prediction."""
    reasons = attributions.reasons[0] if attributions.reasons else []
    names, steps = [_format_reason_label(reason) for reason in reasons], [reason.value for reason in reasons]
    if other_count := int(np.count_nonzero(attributions.values[0])) - len(reasons):
        names.append(labels.format_count(other_count, "other feature"))
        steps.append(float(attributions.values[0].sum()) - sum(steps))
    cumulative_values = attributions.base + np.cumsum([0.0, *steps])
    row_labels = [[name] for name in ("baseline", *names, "prediction")]
    ax = create_bar_axes(canvas, row_labels, width, attributions.quantity)
    fill_colors = [colors.POSITIVE_COLOR if step > 0 else colors.NEGATIVE_COLOR for step in steps]
    ax.barh(np.arange(len(steps)) + 1, steps, 0.6, left=cumulative_values[:-1], color=fill_colors)
    row_positions = np.arange(len(cumulative_values))
    ax.vlines(cumulative_values, row_positions, row_positions + 1, color=colors.GRID_COLOR, linewidth=1, zorder=0.9)
    ax.scatter(cumulative_values[[0, -1]], [0, len(cumulative_values)], 24, canvas.text_color, zorder=3)
    for row, step in enumerate(steps, start=1):
        label_bar(canvas, cumulative_values[row - 1 : row + 1].max(), row, labels.format_signed(step))
    if error := max((reason.standard_error or 0.0 for reason in reasons), default=0.0):
        canvas.notes.append(f"The values are sampled, with standard errors of up to {labels.format_number(error, 2)}.")
    totals = labels.format_distinct_numbers(cumulative_values[[0, -1]].tolist())
    label_bar(canvas, cumulative_values[0], 0, totals[0])
    label_bar(canvas, cumulative_values[-1], len(cumulative_values), totals[1])
    value_span = float(np.ptp(cumulative_values)) or 1.0
    ax.set_xlim(cumulative_values.min() - 0.05 * value_span, cumulative_values.max() + 0.15 * value_span)
    return ax


def draw_summary(
    canvas: Canvas,
    attributions: Attributions,
    inputs: dict[str, tuple[Feature, Floats]],
    feature_count: int,
    width: int,
) -> Any:
    """Draw a dot for each row and each of the ``feature_count`` largest features. ``inputs`` holds
    each feature's codes.
    """
    mean_magnitudes = np.abs(attributions.values).mean(axis=0)
    plotted_count = np.clip(np.count_nonzero(mean_magnitudes), 1, feature_count)
    top_columns = np.argsort(-mean_magnitudes, kind="stable")[:plotted_count]
    names, stride = [attributions.features[j] for j in top_columns], -(-len(attributions.values) // _MAX_PLOTTED_ROWS)
    ax = create_bar_axes(canvas, [[name] for name in names], width, f"effect on {attributions.quantity}", 28)
    values = attributions.values[::stride, top_columns]
    colormap = colors.SEQUENTIAL_COLORMAP.with_extremes(bad=colors.GRID_COLOR)
    bin_edges = np.linspace(values.min(), values.max(), _DENSITY_BIN_COUNT)
    ranks = [
        _compute_normalized_ranks(*inputs[name])[::stride] if name in inputs else np.full(len(values), np.nan)
        for name in names
    ]
    for row, (feature_values, rank) in enumerate(zip(values.T, ranks, strict=True)):
        jitter = _compute_jitter(bin_edges.searchsorted(feature_values))
        ax.scatter(feature_values, row + jitter, 9, colormap(rank), linewidths=0)
        if names[row] in inputs and np.isnan(rank).all():
            feature, codes = inputs[names[row]]
            (level,) = feature.decode([codes[::stride][feature_values.argmax()]])
            label_bar(canvas, feature_values.max(), row, truncate_text(labels.format_level(level), 110, 10))
    ax.set_xmargin(0.12)
    draw_zero_line(ax, vertical=True)
    if not np.isnan(ranks).all():
        colorbar = canvas.draw_colorbar(ScalarMappable(None, colormap))
        set_axis_label(canvas, colorbar.ax.yaxis, "the feature’s value")
        colorbar.set_ticks([0, 1], labels=["low", "high"])
    if np.isnan(ranks).any():
        canvas.notes.append("Grey: no order to colour by. A name is the level of the rightmost dot.")
    if stride > 1:
        canvas.notes.append(f"{len(values):,} of the {len(attributions.values):,} rows are drawn.")
    return ax


def _format_reason_label(reason: Reason) -> str:
    values = (
        labels.format_number(value, 4) if isinstance(value, float) else labels.format_level(value)
        for value in reason.inputs.values()
    )
    return f"{reason.feature} = {', '.join(values)}"


def _compute_normalized_ranks(feature: Feature, codes: Floats) -> Floats:
    """Return the ranks of ``codes`` scaled to [0, 1], with NaN where they have no order."""
    is_ranked = ~np.isnan(codes)
    if feature.type == "categorical":
        is_ranked &= (codes >= 0) & (feature.ordered or set(feature.levels) <= {False, True})
    sorted_codes = np.sort(codes[is_ranked])
    ranks = sorted_codes.searchsorted(codes, "left") + sorted_codes.searchsorted(codes, "right")
    if not is_ranked.any() or not np.ptp(ranks[is_ranked]):
        return np.where(is_ranked, 0.5, np.nan)
    return np.where(is_ranked, (ranks - ranks[is_ranked].min()) / np.ptp(ranks[is_ranked]), np.nan)


def _compute_jitter(bins: Ints) -> Floats:
    """Return vertical offsets whose range grows with the number of dots in each of ``bins``."""
    counts = np.bincount(bins)
    jitter = np.random.default_rng(0).uniform(-0.4, 0.4, len(bins))
    return np.asarray(jitter * np.sqrt((counts[bins] - 1) / counts.max()))
