"""Plots of grids with two or more axes: heat maps on a shared color scale."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from functree.core.arrays import Bools
from functree.plots.axis_scales import AxisScale, configure_value_axis
from functree.plots.canvas import Canvas, build_rectangles
from functree.plots.colors import DIVERGING_COLORMAP
from functree.plots.panels import Panel, PanelLayout, limit_panel_count, show_spines
from functree.presentation.cube import Cube, Dimension

_MAX_CATEGORIES = 24
_MAX_VALUES = 128
_LABEL_SPACING = 14
_COLORBAR_WIDTH = 24
_EMPTY_CELL_STYLE = {"facecolor": ("#e2e2e2", 0.85), "edgecolor": "white", "hatch": "////"}
"""Gray and hatched, because a paler color alone would suggest a value closer to zero."""


def draw_heatmaps(canvas: Canvas, cube: Cube, width: int, quantity: str) -> list[Panel]:
    """Draw ``cube`` as heat maps of ``quantity``, about ``width`` points wide in total, with the
    first dimension on the x axis.
    """
    for index, dimension in enumerate(cube.dimensions[:2]):
        cube = cube.downsample_dimension(index, _MAX_VALUES if dimension.is_numeric else _MAX_CATEGORIES)
    cube = limit_panel_count(cube, 2)
    x, y, *facets = cube.dimensions
    layout = PanelLayout(facets, x)
    panel_width = _compute_axis_length(x, min(max(width // layout.column_count, 120), 240 if facets else width))
    panel_height = _compute_axis_length(y, min(int(0.75 * panel_width), 70 + 40 * len(y.values)))
    total_width, total_height = layout.compute_total_size(panel_width, panel_height)
    canvas.get_axes(total_width + _COLORBAR_WIDTH, total_height)
    norm = _draw_color_scale(canvas, cube, quantity)
    x_scale, y_scale, panels = AxisScale(x), AxisScale(y), layout.create_panels(canvas)
    for ax, facet_indices, is_bottom, is_left in panels:
        panel_slice: Any = (slice(None), slice(None), *facet_indices)
        ax.pcolormesh(x_scale.edges, y_scale.edges, cube.values[panel_slice].T, cmap=DIVERGING_COLORMAP, norm=norm)
        _hatch_empty_cells(ax, x_scale, y_scale, cube.support[panel_slice].T == 0)
        for scale, draw_line in ((x_scale, ax.axvline), (y_scale, ax.axhline)):
            if scale.dimension.has_missing and len(scale.dimension.codes):
                draw_line(scale.edges[-2], color="white", linewidth=3, solid_capstyle="butt")
        x_scale.configure_axis(canvas, ax.xaxis, is_bottom)
        y_scale.configure_axis(canvas, ax.yaxis, is_left)
        show_spines(ax, *ax.spines)
    canvas.notes += cube.notes
    if (cube.support == 0).any():
        canvas.notes.append("Hatched: no rows there.")
    return panels


def move_long_labels_to_y_axis(cube: Cube) -> Cube:
    """Swap the first two dimensions of ``cube`` if the first has more label text."""
    x_label_length, y_label_length = (
        0 if dimension.is_numeric else sum(map(len, dimension.labels)) for dimension in cube.dimensions[:2]
    )
    return cube.swap_dimensions(0, 1) if x_label_length > y_label_length else cube


def _draw_color_scale(canvas: Canvas, cube: Cube, quantity: str) -> Normalize:
    """Draw the colorbar and return its normalization. An end is pointed if supported cells lie beyond it."""
    limit, supported_values = cube.compute_color_limit(headroom=1.5), cube.values[cube.support > 0]
    norm = Normalize(-limit, limit)
    overflow_flags = int((supported_values < -limit).any()) + 2 * int((supported_values > limit).any())
    extend = ("neither", "min", "max", "both")[overflow_flags]
    colorbar = canvas.draw_colorbar(ScalarMappable(norm, DIVERGING_COLORMAP), extend=extend)
    configure_value_axis(canvas, colorbar.ax.yaxis, quantity, grid=False)
    return norm


def _compute_axis_length(dimension: Dimension, preferred_length: int) -> int:
    return preferred_length if dimension.is_numeric else max(preferred_length, _LABEL_SPACING * len(dimension.values))


def _hatch_empty_cells(ax: Any, x_scale: AxisScale, y_scale: AxisScale, is_empty: Bools) -> None:
    """Draw one hatched rectangle for each horizontal run of empty cells."""
    rows, run_boundaries = np.nonzero(np.diff(is_empty, axis=1, prepend=False, append=False))
    if len(rows):
        xs, rows = x_scale.edges[run_boundaries], rows[::2]
        ax.add_artist(
            build_rectangles(xs[::2], xs[1::2], y_scale.edges[rows], y_scale.edges[rows + 1], **_EMPTY_CELL_STYLE)
        )
