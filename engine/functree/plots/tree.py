"""The function tree diagram: one card per node, shaded by influence and showing the node's function."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.text import Text

from functree.core.arrays import Floats
from functree.core.features import Feature
from functree.core.tree import FunctionTree, NodeFunction
from functree.effects import Explainer, compute_node_influences
from functree.plots.canvas import Canvas
from functree.plots.colors import BACKGROUND_COLORMAP, CURVE_COLOR, GRID_COLOR, TEXT_COLOR
from functree.plots.text_metrics import measure_text_width, truncate_text
from functree.presentation import labels
from functree.presentation.axes import is_skewed

_CARD_WIDTH, _CARD_HEIGHT = 132, 46
_COLUMN_WIDTH, _ROW_HEIGHT = _CARD_WIDTH + 14, _CARD_HEIGHT + 6
_MAX_DIAGRAM_WIDTH = 1090
_PLOT_CORNER, _PLOT_SIZE = np.array([7, _CARD_HEIGHT - 5]), np.array([_CARD_WIDTH - 14, 24 - _CARD_HEIGHT])
"""The origin and size of the function plot within a card, with y increasing downward."""

_MAX_LEVELS = 30
_MAX_POINTS = 60
_FONT_SIZE = 10

ChildrenByParent = dict[int | None, list[int]]


class _TextCollection(Artist):
    """Many short texts as (x, y, text, label) tuples. One ``Text`` artist for each would be slow."""

    zorder = 3

    def __init__(self, texts: list[tuple[float, float, str, str]], font: dict[str, Any]) -> None:
        super().__init__()
        self._texts, self._style = texts, Text(**font)

    def draw(self, renderer: Any) -> None:
        """Draw all texts through ``renderer`` with one shared style."""
        graphics_context, style = renderer.new_gc(), self._style
        graphics_context.set_foreground(style.get_color())
        positions = self.get_transform().transform([entry[:2] for entry in self._texts])
        if renderer.flipy():
            positions[:, 1] = renderer.get_canvas_width_height()[1] - positions[:, 1]
        for (x, y), (*_, text, label) in zip(positions, self._texts, strict=True):
            style.set_label(label)
            renderer.draw_text(graphics_context, x, y, text, style.get_fontproperties(), 0, mtext=style)


def draw_tree(canvas: Canvas, explainer: Explainer, output: str, max_nodes: int | None = None) -> None:
    """Draw all nodes of the tree for ``output``, or the ``max_nodes`` nodes whose subtrees have the
    highest influence.
    """
    tree, features = explainer.model.function_trees[output], explainer.model.features
    if not tree.nodes:
        canvas.get_axes(1, 1).set_axis_off()
        canvas.notes.append("The tree has no nodes: it is a constant.")
        return
    influences = compute_node_influences(explainer.get_terms(output))
    corners = _compute_layout(_select_top_nodes(tree, influences, max_nodes))
    width, height = np.max(list(corners.values()), axis=0) + np.array([_CARD_WIDTH, _CARD_HEIGHT])
    ax = canvas.get_axes(width, height)
    ax.set(xlim=(0, width), ylim=(height, 0))
    ax.set_axis_off()
    outline = np.array([(0, 0), (_CARD_WIDTH, 0), (_CARD_WIDTH, _CARD_HEIGHT), (0, _CARD_HEIGHT)])
    fill_colors = BACKGROUND_COLORMAP(np.sqrt(influences[list(corners)] / (influences.max() or 1.0)))
    cards = [corner + outline for corner in corners.values()]
    ax.add_collection(PolyCollection(cards, facecolors=fill_colors, edgecolors=GRID_COLOR, clip_on=False))
    _draw_edges(ax, tree, corners)
    texts = []
    for index, (x, y) in corners.items():
        path = [features[node.feature].name for node in tree.get_path(index)]
        name = truncate_text(features[tree.nodes[index].feature].name, _CARD_WIDTH - 52, _FONT_SIZE)
        influence_text = labels.format_strength(influences[index]).lstrip("0")
        texts.append((x + 7, y + 14, name, f"Node {index}: {labels.format_effect_name(path)}"))
        texts.append((x + _CARD_WIDTH - 6 - measure_text_width(influence_text, _FONT_SIZE), y + 14, influence_text, ""))
    font = canvas.get_text_style("".join(feature.name for feature in features)) | {"fontsize": _FONT_SIZE}
    ax.add_artist(_TextCollection(texts, font))
    _draw_node_functions(ax, tree, features, corners)


def _select_top_nodes(tree: FunctionTree, influences: Floats, max_nodes: int | None) -> ChildrenByParent:
    """Select up to ``max_nodes`` nodes by the highest influence in their subtree, grouped by parent."""
    subtree_influences = influences.copy()
    for index, node in reversed(list(enumerate(tree.nodes))):
        if node.parent is not None:
            subtree_influences[node.parent] = subtree_influences[[node.parent, index]].max()
    children: ChildrenByParent = defaultdict(list)
    for index in np.argsort(-subtree_influences, kind="stable")[:max_nodes].tolist():
        children[tree.nodes[index].parent].append(index)
    return children


def _compute_layout(children: ChildrenByParent) -> dict[int, Floats]:
    """Return the top left corner of each card. The root's subtrees are wrapped into rows, tallest first."""
    branches = [_compute_subtree_layout(index, children) for index in children[None]]
    corners: dict[int, Floats] = {}
    x = y = bottom = 0.0
    for branch in sorted(branches, key=lambda cards: -max(corner[1] for corner in cards.values())):
        width, height = np.max(list(branch.values()), axis=0) + np.array([_COLUMN_WIDTH + 16, _ROW_HEIGHT + 10])
        if x and x + width > _MAX_DIAGRAM_WIDTH:
            x, y = 0.0, bottom
        corners |= {index: corner + np.array([x + 12, y]) for index, corner in branch.items()}
        x, bottom = x + width, max(bottom, y + height)
    return corners


def _compute_subtree_layout(index: int, children: ChildrenByParent) -> dict[int, Floats]:
    """Return the card corners of the node ``index`` and its descendants, from left to right."""
    corners, y = {index: np.zeros(2)}, 0.0
    for child in children[index]:
        corners |= {
            node_index: corner + np.array([_COLUMN_WIDTH, y])
            for node_index, corner in _compute_subtree_layout(child, children).items()
        }
        y = max(corner[1] for corner in corners.values()) + _ROW_HEIGHT
    return corners


def _draw_edges(ax: Any, tree: FunctionTree, corners: dict[int, Floats]) -> None:
    """Connect each card to its parent. The root is drawn as a dot."""
    lines, roots = [], []
    for index, (x, top) in corners.items():
        y, parent = top + _CARD_HEIGHT / 2, tree.nodes[index].parent
        start_y = y if parent is None else corners[parent][1] + _CARD_HEIGHT / 2
        lines.append([(x - 9 if parent is None else x - 14, start_y), (x - 7, start_y), (x - 7, y), (x, y)])
        if parent is None:
            roots.append((x - 9, y))
    ax.add_collection(LineCollection(lines, colors=GRID_COLOR, linewidths=1))
    ax.scatter(*np.transpose(roots), 20, TEXT_COLOR, zorder=3, clip_on=False)


def _draw_node_functions(
    ax: Any, tree: FunctionTree, features: tuple[Feature, ...], corners: dict[int, Floats]
) -> None:
    """Draw the function of each node of ``tree`` on the card at its entry in ``corners``."""
    lines, widths = [], []
    for index, corner in corners.items():
        node = tree.nodes[index]
        for points, width in _build_function_lines(node.function, features[node.feature].has_missing):
            lines.append(corner + _PLOT_CORNER + _PLOT_SIZE * np.array(points))
            widths.append(width)
    ax.add_collection(LineCollection(lines, colors=CURVE_COLOR, linewidths=widths, capstyle="butt"))


def _build_function_lines(function: NodeFunction, has_missing: bool) -> list[tuple[Any, float]]:
    """Return (points, line width) pairs that draw ``function`` in the unit square: a curve or one
    bar per level, and a dash for missing values.
    """
    knots = function.knots
    values = function.values[:_MAX_LEVELS] if knots is None else function.values
    plotted_values = np.concatenate([values, [function.missing if has_missing else 0.0, 0.0]])
    *ys, missing, zero = np.interp(plotted_values, (plotted_values.min(), plotted_values.max()), (0, 1))
    lines: list[tuple[Any, float]] = [([(0, zero), (1, zero)], 0.2)]
    plot_width = 0.9 if has_missing else 1.0
    if has_missing:
        lines.append(([(0.97, missing), (1, missing)], 3))
    if knots is None:
        step = plot_width / max(len(ys), 1)
        bars = ([(step * (index + 0.5), zero), (step * (index + 0.5), y)] for index, y in enumerate(ys))
        return lines + [(bar, min(0.8 * step * _PLOT_SIZE[0], 16)) for bar in bars]
    if len(knots) == 1:
        return [*lines, ([(0, ys[0]), (plot_width, ys[0])], 1.4)]
    positions = np.arange(len(knots)) if is_skewed(knots) else knots
    points = np.column_stack([plot_width * (positions - positions[0]) / (positions[-1] - positions[0]), ys])
    sample_indices = np.linspace(0, len(points) - 1, min(len(points), _MAX_POINTS)).round().astype(int)
    return [*lines, (points[sample_indices], 1.4)]
