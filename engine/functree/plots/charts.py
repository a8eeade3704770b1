"""A ``draw_reply`` implementation for each reply type, and rendering to SVG or PNG. Both are thread-safe."""

import textwrap
from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple

from matplotlib.transforms import Bbox

from functree.analysis.analysis import Analysis
from functree.plots.canvas import Canvas, FigureCanvas
from functree.plots.curves import draw_curves
from functree.plots.heatmaps import draw_heatmaps, move_long_labels_to_y_axis
from functree.plots.ice import draw_ice_curves, draw_region_curves
from functree.plots.strengths import draw_strength_bars
from functree.plots.svg import SvgRenderer
from functree.plots.text_metrics import truncate_text
from functree.plots.tree import draw_tree
from functree.presentation import labels
from functree.presentation.cube import Cube
from functree.queries.ice import IceCurves
from functree.queries.regions import Regions
from functree.queries.tree import TreeReply
from functree.schemas.effects import Strengths
from functree.schemas.grids import Grid

_MAX_EFFECTS = 100
_MAX_PNG_NODES = 600
_TITLE_FONT_SIZE = 14
_MARGIN_POINTS = 14
_GRID_LABELS = {
    "partial-dependence": ("Partial dependence on", "effect"),
    "interaction": ("Pure effect of", "pure effect"),
    "ale": ("Accumulated local effects of", "accumulated local effect"),
}


class PlotRequest(NamedTuple):
    """The subject and request of a reply. ``format`` is the file format of a titled image, or None to draw on Axes."""

    subject: Any
    request: Any
    format: str | None = None


class Drawing(NamedTuple):
    axes: list[Any]
    title: str
    subtitle: str


@singledispatch
def draw_reply(reply: object, canvas: Canvas, plot_request: PlotRequest) -> Drawing:
    """Draw ``reply`` on ``canvas``, and return the Axes with a title and a subtitle."""
    raise TypeError(f"No plot is registered for {type(reply).__name__}.")


def describe_grid_quantity(grid: Grid, kind: str) -> str:
    return grid.quantity if _shows_absolute_values(grid, kind) else f"{_GRID_LABELS[kind][1]} on {grid.quantity}"


def _describe_basis(reply: Grid | IceCurves | Regions, subject: Any) -> list[str]:
    """Return a note on the basis of ``reply``, if ``subject`` explains a model that was called."""
    if not isinstance(subject, Analysis) or subject.findings.signature is None:
        return []
    return [labels.describe_basis(reply.basis, reply.sampled_rows if isinstance(reply, Grid) else None)]


def _shows_absolute_values(grid: Grid, kind: str) -> bool:
    """Return whether ``grid`` is a partial dependence curve in outcome units, which shows the
    probability or amount itself.
    """
    return (grid.units, kind, len(grid.axes)) == ("outcome", "partial-dependence", 1)


@draw_reply.register
def _draw_grid(grid: Grid, canvas: Canvas, plot_request: PlotRequest) -> Drawing:
    """Draw curves for a ``grid`` with one axis, and heat maps for one with more."""
    cube, axis_count, kind = Cube.from_grid(grid), len(grid.axes), plot_request.request.kind
    if is_absolute := _shows_absolute_values(grid, kind):
        cube = replace(cube, values=cube.values + grid.base)
    names = [truncate_text(dimension.name, 220, _TITLE_FONT_SIZE) for dimension in cube.dimensions]
    title = f"{_GRID_LABELS[kind][0]} {labels.format_effect_name(names[:axis_count])}"
    subtitle = f"{'Mean' if is_absolute else 'Effect on'} {grid.quantity}"
    if given_names := names[axis_count:]:
        title += f", given {' and '.join(given_names)}"
    if not isinstance(plot_request.subject, Analysis):
        subtitle += ", candidate minus base"
    if getattr(plot_request.request, "method", None) == "pa":
        title = title.replace("dependence on", "association with", 1)
        subtitle += ", by partial association"
    quantity = "effect" if plot_request.format and not is_absolute else describe_grid_quantity(grid, kind)
    if axis_count == 1:
        panels = draw_curves(canvas, cube, 760 if len(grid.given) == 2 else 440, quantity)
    else:
        cube = move_long_labels_to_y_axis(cube) if plot_request.format else cube
        panels = draw_heatmaps(canvas, cube, 360 if len(cube.dimensions) == 2 else 760, quantity)
    if grid.units == "outcome" and kind == "partial-dependence" and axis_count > 1:
        canvas.notes.append(f"Zero is the mean {grid.quantity}, {labels.format_number(grid.base)}.")
    if not cube.values.any():
        canvas.notes.append("The effect is zero at all of these values.")
    canvas.notes += _describe_basis(grid, plot_request.subject)
    canvas.notes += [warning.message for warning in grid.warnings]
    return Drawing([panel.ax for panel in panels], title, subtitle)


@draw_reply.register
def _draw_ice(ice: IceCurves, canvas: Canvas, plot_request: PlotRequest) -> Drawing:
    subtitle = "Each thin line is one row’s prediction as the feature varies"
    title = f"Individual curves of {ice.axis.feature}"
    ax = draw_ice_curves(canvas, ice, 440)
    canvas.notes += _describe_basis(ice, plot_request.subject)
    canvas.notes += [warning.message for warning in ice.warnings]
    return Drawing([ax], title, subtitle)


@draw_reply.register
def _draw_regions(regions: Regions, canvas: Canvas, plot_request: PlotRequest) -> Drawing:
    title = f"The effect of {regions.axis.feature}, by region"
    ax = draw_region_curves(canvas, regions, 440)
    canvas.notes += _describe_basis(regions, plot_request.subject)
    return Drawing([ax], title, "Each curve is centred on its own mean")


@draw_reply.register
def _draw_strengths(strengths: Strengths, canvas: Canvas, plot_request: PlotRequest) -> Drawing:
    """Draw a bar for each effect in ``strengths``. An image file shows only the strongest."""
    effects = strengths.effects[: _MAX_EFFECTS if plot_request.format else None]
    ax = draw_strength_bars(canvas, effects, 400)
    canvas.notes += [warning.message for warning in strengths.warnings]
    if len(effects) < len(strengths.effects):
        canvas.notes.append(f"The strongest {len(effects)} of {len(strengths.effects):,} are shown.")
    subtitle = "Strength: an effect’s standard deviation over that of the whole model"
    return Drawing([ax], f"Effects on {strengths.output}", subtitle)


@draw_reply.register
def _draw_tree(reply: TreeReply, canvas: Canvas, plot_request: PlotRequest) -> Drawing:
    """Draw the function tree of the first output. A PNG shows only the leading nodes."""
    name, node_count = reply.outputs[0].name, len(reply.outputs[0].nodes)
    drawn_count = min(node_count, _MAX_PNG_NODES) if plot_request.format == "png" else node_count
    draw_tree(canvas, plot_request.subject.surrogate.explainer, name, drawn_count)
    if drawn_count < node_count:
        canvas.notes.append(f"The leading {drawn_count} nodes are shown; SVG has them all.")
    subtitle = "Each node adds the product of the functions on its path from the root, a dot"
    return Drawing([], f"Function tree of {name}: {labels.format_count(node_count, 'node')}", subtitle)


def render_plot(reply: object, plot_request: PlotRequest) -> bytes:
    """Render ``reply`` as SVG or PNG, with its titles above and its notes below."""
    _, title, subtitle = draw_reply(reply, canvas := FigureCanvas(), plot_request)
    bounds, figure = canvas.measure_bounds(), canvas.ax.figure
    max_width = max(bounds.width, 640)
    notes = [line for note in canvas.notes for line in textwrap.wrap(note, int(max_width / 6))]
    lines = [
        (bounds.y1 + 33, title, canvas.get_text_style(title) | {"fontsize": _TITLE_FONT_SIZE, "fontweight": "bold"}),
        (bounds.y1 + 14, subtitle, canvas.get_text_style(subtitle)),
        *(
            (bounds.y0 - 22 - 14 * index, line, canvas.get_text_style(line, small=True))
            for index, line in enumerate(notes)
        ),
    ]
    for y, text, font in lines:
        truncated_text = truncate_text(text, max_width, font["fontsize"])
        figure.text(bounds.x0 / figure.bbox.width, y / figure.bbox.height, truncated_text, **font)
    bounds = Bbox.union([bounds, canvas.measure_bounds(figure.texts)]).padded(_MARGIN_POINTS)
    if plot_request.format == "png":
        return canvas.render_png(bounds)
    return SvgRenderer().render_document(figure, bounds, title).encode()
