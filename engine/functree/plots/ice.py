"""Plots of how a feature's effect varies between rows: ICE curves and regional curves."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from functree.plots import colors
from functree.plots.axis_scales import AxisScale, configure_value_axis
from functree.plots.canvas import Canvas
from functree.plots.curves import compute_curve_height, draw_curve, draw_curves
from functree.plots.panels import show_spines
from functree.presentation import labels
from functree.presentation.cube import Cube, Dimension
from functree.queries.ice import IceCurves
from functree.queries.regions import Regions

_MAX_CURVES = 500
_CATEGORY_SPACING = 14


def draw_ice_curves(canvas: Canvas, ice: IceCurves, width: int) -> Any:
    """Draw a thin line for each row and a thick line for their mean."""
    row_curves, quantity = ice.curves, "change in " * ice.centered + ice.quantity
    scale, curve_count = AxisScale(Dimension.from_axis(ice.axis)), len(row_curves)
    dimension, sampled_curves = scale.dimension, row_curves[:: -(-curve_count // _MAX_CURVES)].T
    plot_width = width if dimension.is_numeric else max(width, _CATEGORY_SPACING * len(sampled_curves))
    ax = canvas.get_axes(plot_width, compute_curve_height(width))
    connected_count = len(dimension.codes) or len(sampled_curves)
    row_style: Any = {"color": colors.NEGATIVE_COLOR, "alpha": float(np.clip(20 / sampled_curves.shape[1], 0.08, 0.6))}
    ax.plot(scale.centers[:connected_count], sampled_curves[:connected_count], linewidth=0.8, **row_style)
    if connected_count < len(sampled_curves):
        ax.scatter(np.full(sampled_curves.shape[1], scale.centers[-1]), sampled_curves[-1], 8, **row_style)
    draw_curve(ax, scale, row_curves.mean(axis=0), np.ones(len(sampled_curves)), color=colors.CATEGORICAL_COLORS[1])
    scale.configure_axis(canvas, ax.xaxis)
    configure_value_axis(canvas, ax.yaxis, quantity)
    show_spines(ax, "bottom")
    entries = [
        (labels.format_count(curve_count, "row"), Line2D([], [], color=colors.NEGATIVE_COLOR, linewidth=0.8)),
        ("their mean", Line2D([], [], color=colors.CATEGORICAL_COLORS[1], linewidth=2)),
    ]
    canvas.draw_legend("", entries, above=False)
    if sampled_curves.shape[1] < curve_count:
        canvas.notes.append(f"Only {sampled_curves.shape[1]} of the curves are drawn.")
    return ax


def draw_region_curves(canvas: Canvas, regions: Regions, width: int) -> Any:
    """Draw one curve per region, each in its own color."""
    cube, quantity = Cube.from_regions(regions, "region"), f"effect on {regions.quantity}"
    (panel,) = draw_curves(canvas, cube, width, quantity)
    if len(regions.regions) > 1:
        share = labels.format_percent(regions.explained)
        canvas.notes.append(f"The regions account for {share} of how the rows’ curves differ.")
    return panel.ax
