"""3D surface plots of two-axis grids."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgba

from functree.core.errors import InputError
from functree.plots.axis_scales import (
    AxisScale,
    compute_value_limits,
    configure_value_axis,
    set_axis_label,
    set_tick_labels,
)
from functree.plots.canvas import Canvas
from functree.plots.colors import DISTRIBUTION_COLOR, DIVERGING_COLORMAP, GRID_COLOR, TEXT_COLOR
from functree.plots.text_metrics import truncate_text
from functree.presentation.cube import Cube

_MAX_VALUES = 48
_MAX_CATEGORIES = 12
_MAX_TICKS = 6


def draw_surface(canvas: Canvas, cube: Cube, width: int, quantity: str) -> Any:
    """Draw ``cube`` as a mesh and return the 3D Axes: those of ``canvas`` if they are 3D, or else
    an inset that fills them.
    """
    cube = _prepare_cube(canvas, cube)
    ax = canvas.get_axes(width, 0.85 * width, "3d")
    if ax.name != "3d":
        ax.set_axis_off()
        ax = ax.inset_axes((0, 0, 1, 1), projection="3d")
    xs, ys = (
        _configure_axis(canvas, axis, AxisScale(dimension))
        for axis, dimension in zip((ax.xaxis, ax.yaxis), cube.dimensions, strict=True)
    )
    heights, support = _average_corners(cube.values), _average_corners(cube.support)
    face_colors = DIVERGING_COLORMAP(0.5 + 0.5 * heights / (np.abs(heights).max() or 1.0))
    if not support.all():
        face_colors[support == 0] = to_rgba(DISTRIBUTION_COLOR)
        canvas.notes.append("Grey: no rows there.")
    mesh = np.meshgrid(xs, ys, indexing="ij")
    surface = ax.plot_surface(*mesh, cube.values, facecolors=face_colors, rstride=1, cstride=1, shade=False)
    surface.set(edgecolor=(TEXT_COLOR, 0.5), linewidth=0.3)
    configure_value_axis(canvas, ax.zaxis, quantity, grid=False)
    ax.set_zlim(compute_value_limits(cube.values))
    ax.set_box_aspect(None, zoom=0.85)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_pane_color("none")
        axis.line.set_color(GRID_COLOR)
    return ax


def _prepare_cube(canvas: Canvas, cube: Cube) -> Cube:
    """Drop the missing values of numeric dimensions, and downsample ``cube`` for a surface."""
    for index, dimension in enumerate(cube.dimensions):
        if dimension.is_numeric and dimension.has_missing:
            cube = cube.select_values(index, np.arange(len(dimension.codes)))
            canvas.notes.append(f"Missing values of {dimension.name} are left out.")
        cube = cube.downsample_dimension(index, _MAX_VALUES if dimension.is_numeric else _MAX_CATEGORIES)
        if cube.values.shape[index] < 2:
            raise InputError(f"A surface needs two or more values of {dimension.name!r}.")
    canvas.notes += cube.notes
    return cube


def _configure_axis(canvas: Canvas, axis: Any, scale: AxisScale) -> Any:
    """Label ``axis`` and return the coordinates of its values. 3D Axes do not support a custom scale."""
    dimension = scale.dimension
    to_coordinates = scale.to_axis_fractions if dimension.is_uneven else np.asarray
    ticks = scale.compute_ticks(axis, canvas.small_font_size)
    stride = -(-len(ticks) // _MAX_TICKS) if dimension.is_numeric else 1
    set_axis_label(canvas, axis, truncate_text(dimension.name, 130, canvas.font_size), dimension.label_suffix)
    visible_ticks = [(float(to_coordinates(position)), name) for position, name in ticks[:: stride or 1]]
    set_tick_labels(canvas, axis, visible_ticks, 70)
    axis.labelpad = 10
    return to_coordinates(scale.centers)


def _average_corners(array: Any) -> Any:
    """Return the mean of the four corners of each face of the mesh ``array``."""
    return (array[:-1, :-1] + array[1:, :-1] + array[:-1, 1:] + array[1:, 1:]) / 4
