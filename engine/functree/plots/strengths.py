"""Bar charts of effect strengths, colored by order."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from functree.plots.axis_scales import configure_value_axis, set_axis_label, set_tick_labels
from functree.plots.canvas import Canvas
from functree.plots.colors import ORDER_COLORS
from functree.plots.panels import show_spines
from functree.plots.text_metrics import measure_text_width, truncate_text
from functree.presentation import labels
from functree.presentation.cautions import collect_cautions, describe_intervals, get_cautions, is_unreliable
from functree.schemas.effects import Effect

_MAX_NAME_WIDTH = 320


def draw_strength_bars(canvas: Canvas, effects: Sequence[Effect], width: int) -> Any:
    """Draw a bar for each of ``effects``, with its interval as a line. The bar of an unreliable effect is hollow."""
    ax = create_bar_axes(canvas, [effect.features for effect in effects], width, "strength")
    edge_colors = [ORDER_COLORS[min(effect.order, len(ORDER_COLORS)) - 1] for effect in effects]
    fill_colors = [
        "none" if is_unreliable(effect) else edge_color for effect, edge_color in zip(effects, edge_colors, strict=True)
    ]
    ax.barh(range(len(effects)), [effect.strength for effect in effects], 0.6, color=fill_colors, edgecolor=edge_colors)
    bar_ends = [max([effect.strength, *(effect.interval or ())]) for effect in effects]
    for row, (effect, end) in enumerate(zip(effects, bar_ends, strict=True)):
        if effect.interval:
            ax.plot(effect.interval, (row, row), "|-", color=canvas.text_color, linewidth=1, markersize=5)
        note = " · ".join(
            [labels.format_strength(effect.strength), *(caution.word for caution in get_cautions(effect))]
        )
        label_bar(canvas, end, row, note)
    ax.set_xlim(0, 1.2 * max(bar_ends, default=0) or 1)
    canvas.notes += [f"{caution.word}: {caution.meaning}." for caution in collect_cautions(effects)]
    if interval_description := describe_intervals(effects):
        canvas.notes.append(f"A line through a bar shows {interval_description}.")
    if not effects:
        canvas.notes.append("No effects.")
    return ax


def create_bar_axes(
    canvas: Canvas, names: Sequence[Sequence[str]], width: int, quantity: str, row_height: int = 20
) -> Any:
    """Create Axes with one row for each of ``names``, from the top down. Each name has one or more factors."""
    row_count = max(len(names), 1)
    ax = canvas.get_axes(width, row_height * max(row_count, 2))
    ticks = list(enumerate(_fit_effect_names(names, canvas.small_font_size)))
    set_axis_label(canvas, ax.yaxis, "")
    set_tick_labels(canvas, ax.yaxis, ticks, _MAX_NAME_WIDTH, alpha=1)
    ax.yaxis.set_tick_params(length=0, gridOn=False)
    ax.set_ylim(row_count - 0.5, -0.5)
    configure_value_axis(canvas, ax.xaxis, quantity)
    show_spines(ax, "bottom")
    return ax


def label_bar(canvas: Canvas, end: float, row: int, text: str) -> None:
    """Draw ``text`` to the right of the bar in ``row``, which ends at ``end``."""
    placement = {"textcoords": "offset points", "va": "center", "annotation_clip": False}
    canvas.ax.annotate(text, (end, row), (5, 0), **placement, **canvas.get_text_style(text, small=True))


def _fit_effect_names(names: Sequence[Sequence[str]], font_size: float) -> list[str]:
    """Format ``names`` as effect names, truncating their factors to fit ``_MAX_NAME_WIDTH``."""
    all_factors, fitted_names = list(dict.fromkeys(factor for factors in names for factor in factors)), []
    for factors in names:
        if measure_text_width(labels.format_effect_name(factors), font_size) > _MAX_NAME_WIDTH:
            truncate = partial(truncate_text, max_width=_MAX_NAME_WIDTH / len(factors) - 16, font_size=font_size)
            truncated_factors = labels.truncate_distinct(all_factors, truncate)
            factors = [truncated_factors[all_factors.index(factor)] for factor in factors]
        fitted_names.append(labels.format_effect_name(factors))
    return fitted_names
