"""Plots of one-axis grids: curves above the row distribution, or bars for categories."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from functree.core.arrays import Floats
from functree.plots import colors
from functree.plots.axis_scales import AxisScale, compute_value_limits, configure_value_axis
from functree.plots.canvas import Canvas, build_rectangles, get_axes_size
from functree.plots.panels import Panel, PanelLayout, limit_panel_count, show_spines
from functree.plots.text_metrics import measure_text_width
from functree.presentation import labels
from functree.presentation.cube import Cube

_MAX_CATEGORIES = 64
_MAX_BARS = 64
_MAX_POINTS = 400
_MAX_MARKED_POINTS = 12
_MAX_UNSORTED_CATEGORIES = 7
_DISTRIBUTION_HEIGHT_FRACTION = 0.11
"""The fraction of the plot height that the row distribution occupies."""


def draw_curves(canvas: Canvas, cube: Cube, width: int, quantity: str) -> list[Panel]:
    """Draw ``cube`` as curves or bars of ``quantity``, about ``width`` points wide in total.

    Each value of the first given feature gets a color, and each value of the second gets a panel.
    """
    if len(cube.dimensions) > 1:
        cube = limit_panel_count(cube.downsample_dimension(1, len(colors.CATEGORICAL_COLORS)), 2)
    palette, layout = _select_palette(cube), PanelLayout(cube.dimensions[2:], cube.dimensions[0])
    panel_width = max(width // layout.column_count, 170)
    if cube.dimensions[0].is_numeric:
        cube = cube.downsample_dimension(0, _MAX_POINTS)
        draw_panel, panel_size = _draw_line_panel, (panel_width, compute_curve_height(panel_width))
    else:
        cube = _sort_categories(cube.downsample_dimension(0, min(_MAX_CATEGORIES, _MAX_BARS // len(palette))))
        draw_panel, panel_size = _draw_bar_panel, _compute_bar_panel_size(cube, panel_width, len(palette))
    canvas.get_axes(*layout.compute_total_size(*panel_size))
    panels = layout.create_panels(canvas)
    for panel in panels:
        draw_panel(canvas, panel, cube, palette, quantity)
    if len(cube.dimensions) > 1:
        series = cube.dimensions[1]
        handles = [Line2D([], [], color=color, linewidth=3) for color in palette]
        entries = list(zip(series.labels, handles, strict=True))
        canvas.draw_legend(series.name, entries, above=len(panels) > 1 or draw_panel is _draw_bar_panel)
    canvas.notes += cube.notes
    if (cube.support == 0).any():
        canvas.notes.append("Dotted or hollow: no rows there.")
    return panels


def compute_curve_height(width: int) -> int:
    return min(int(0.55 * width), 260) + 22


def draw_curve(ax: Any, scale: AxisScale, values: Floats, support: Floats, **style: Any) -> None:
    """Draw a curve that is solid between supported values and dotted elsewhere. The missing value
    is a separate marker.
    """
    xs, has_rows, connected_count = scale.centers, support > 0, len(scale.dimension.codes) or len(values)
    ax.plot(xs[:connected_count], np.where(has_rows, values, np.nan)[:connected_count], linewidth=2, **style)
    if not has_rows[:connected_count].all():
        ax.plot(xs[:connected_count], values[:connected_count], color=style["color"], linewidth=1, dashes=(2, 3))
    padded_has_rows = np.pad(has_rows[:connected_count], (1, 1 + len(xs) - connected_count))
    has_marker = has_rows & ~padded_has_rows[:-2] & ~padded_has_rows[2:] | (connected_count <= _MAX_MARKED_POINTS)
    has_marker[connected_count:] = True
    if has_marker.any():
        fill_colors = [style["color"] if is_supported else "white" for is_supported in has_rows[has_marker]]
        ax.scatter(xs[has_marker], values[has_marker], 20, fill_colors, edgecolors=style["color"], zorder=3)


def _configure_curve_axes(
    canvas: Canvas, panel: Panel, scale: AxisScale, values: Floats, support: Floats, quantity: str
) -> None:
    """Fit the Axes to ``values`` and to any existing lines, and draw the row distribution below them."""
    ax = panel.ax
    low, high = compute_value_limits(np.append(values, ax.dataLim.intervaly if ax.lines else []))
    draw_zero_line(ax, vertical=False)
    _draw_distribution(canvas, ax, scale, support)
    scale.configure_axis(canvas, ax.xaxis, panel.is_bottom)
    configure_value_axis(canvas, ax.yaxis, quantity if panel.is_left else "")
    distribution_height = (high - low) * _DISTRIBUTION_HEIGHT_FRACTION / (1 - _DISTRIBUTION_HEIGHT_FRACTION)
    ax.set_ylim(low - distribution_height, high, auto=None)
    show_spines(ax, "bottom")


def draw_zero_line(ax: Any, *, vertical: bool) -> None:
    """Draw the zero line as a collection, so that ``ax.lines`` contains only curves."""
    transform, end = (ax.get_xaxis_transform(), (0, 1)) if vertical else (ax.get_yaxis_transform(), (1, 0))
    line = LineCollection([[(0, 0), end]], colors=colors.GRID_COLOR, linewidths=1, transform=transform, zorder=1)
    ax.add_collection(line, autolim=False)


def _select_palette(cube: Cube) -> list[str]:
    """Return a color for each series of ``cube``: sequential for ordered values, else categorical."""
    if len(cube.dimensions) == 1:
        return [colors.CURVE_COLOR]
    series = cube.dimensions[1]
    value_count = len(series.values) - series.has_missing
    if value_count > 2 and (series.is_numeric or series.ordered):
        return [*colors.sample_sequential_colors(value_count), colors.CATEGORICAL_COLORS[1]][: len(series.values)]
    return list(colors.CATEGORICAL_COLORS[: len(series.values)])


def _get_panel_series(array: Floats, facet_indices: tuple[int, ...]) -> Floats:
    """Return the part of ``array`` for the panel at ``facet_indices``, with one row per series."""
    for index in reversed(facet_indices):
        array = array[..., index]
    return array.reshape(len(array), -1).T


def _draw_line_panel(canvas: Canvas, panel: Panel, cube: Cube, palette: list[str], quantity: str) -> None:
    """Draw a curve for each series of ``cube`` in ``panel``."""
    scale, support = AxisScale(cube.dimensions[0]), _get_panel_series(cube.support, panel.facet_indices)
    names = cube.dimensions[1].labels if len(cube.dimensions) > 1 else [None]
    if len(palette) == 1 and panel.ax.lines:
        palette = [colors.CATEGORICAL_COLORS[len(panel.ax.lines) % len(colors.CATEGORICAL_COLORS)]]
    series = zip(_get_panel_series(cube.values, panel.facet_indices), support, palette, names, strict=True)
    for values, series_support, color, name in series:
        draw_curve(panel.ax, scale, values, series_support, color=color, label=name)
    _configure_curve_axes(canvas, panel, scale, cube.values, support.sum(axis=0), quantity)


def _draw_distribution(canvas: Canvas, ax: Any, scale: AxisScale, support: Floats) -> None:
    """Draw ``support`` as a histogram along the bottom of ``ax``."""
    edges = scale.to_axis_fractions(scale.edges)
    widths, pixel_width = np.diff(edges), 1 / get_axes_size(ax)[0]
    density = support / np.maximum(widths, pixel_width)
    heights = np.where(support > 0, np.maximum(density / (density.max() or 1.0), 0.05), 0.0)
    starts, ends = edges[:-1], edges[1:]
    if len(support) <= _MAX_MARKED_POINTS:
        centers, half_width = scale.to_axis_fractions(scale.centers), min(0.4 * widths.min(), 20 * pixel_width)
        starts, ends, heights = centers - half_width, centers + half_width, support / (support.max() or 1.0)
    inset = np.where(ends - starts > 6 * pixel_width, pixel_width / 2, 0)
    style = {"facecolor": colors.DISTRIBUTION_COLOR, "transform": ax.transAxes}
    ax.add_artist(
        build_rectangles(starts + inset, ends - inset, 0, 0.9 * _DISTRIBUTION_HEIGHT_FRACTION * heights, **style)
    )


def _sort_categories(cube: Cube) -> Cube:
    """Sort a long list of unordered categories by descending mean effect."""
    if len(cube.values) <= _MAX_UNSORTED_CATEGORIES or cube.dimensions[0].ordered:
        return cube
    means = cube.values.reshape(len(cube.values), -1).mean(axis=1)
    return cube.select_values(0, np.argsort(-means, kind="stable"))


def _compute_bar_panel_size(cube: Cube, panel_width: int, series_count: int) -> tuple[int, int]:
    axis = cube.dimensions[0]
    row_height = max(min(130 // len(axis.values), 26 * series_count + 6), 15, 6 * series_count + 6)
    label_width = min(max(measure_text_width(label, 10) for label in axis.labels), 130)
    return max(int(panel_width - label_width), 130), row_height * len(axis.values)


def _draw_bar_panel(canvas: Canvas, panel: Panel, cube: Cube, palette: list[str], quantity: str) -> None:
    """Draw horizontal bars for the levels of ``cube`` in ``panel``. A bar without support is hollow."""
    ax, scale, is_single_series = panel.ax, AxisScale(cube.dimensions[0]), len(cube.dimensions) == 1
    bar_height = 0.72 / len(palette)
    arrays = (_get_panel_series(array, panel.facet_indices) for array in (cube.values, cube.support))
    for index, (values, support) in enumerate(zip(*arrays, strict=True)):
        sign_colors = np.where(values > 0, colors.POSITIVE_COLOR, colors.NEGATIVE_COLOR)
        edge_colors = sign_colors if is_single_series else np.full(len(values), palette[index])
        centers = scale.centers + bar_height * (index - (len(palette) - 1) / 2)
        fill_colors = np.where(support > 0, edge_colors, "none")
        ax.barh(centers, values, 0.9 * bar_height, color=fill_colors, edgecolor=edge_colors, linewidth=0.8)
    if is_single_series:
        annotation_style = canvas.get_text_style(small=True) | {"va": "center", "transform": ax.get_yaxis_transform()}
        for center, share in zip(scale.centers, cube.support, strict=True):
            ax.text(1.02, center, labels.format_percent(share), **annotation_style)
        ax.text(1.02, 1, "rows", **(annotation_style | {"va": "bottom", "transform": ax.transAxes}))
    draw_zero_line(ax, vertical=True)
    scale.configure_axis(canvas, ax.yaxis, panel.is_left)
    configure_value_axis(canvas, ax.xaxis, quantity if panel.is_bottom else "")
    ax.set_xlim(compute_value_limits(cube.values))
    show_spines(ax, "bottom")
