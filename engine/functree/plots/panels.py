"""Small multiples: one panel for each combination of the values of the facet dimensions."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from functree.plots.canvas import Canvas, get_axes_size
from functree.plots.colors import GRID_COLOR
from functree.plots.text_metrics import measure_text_width, truncate_text
from functree.presentation.cube import Cube, Dimension

_MAX_FACET_VALUES = {1: (24,), 2: (8, 8), 3: (6, 3, 3), 4: (4, 3, 2, 2)}
"""The maximum number of values of each facet, by the number of facets."""

_MAX_PANELS_PER_ROW = 5
_TITLE_LINE_HEIGHT = 13


class Panel(NamedTuple):
    """One panel, with its index in each facet. Only the bottom and left panels label their axes."""

    ax: Any
    facet_indices: tuple[int, ...]
    is_bottom: bool
    is_left: bool


class PanelLayout:
    """A grid of panels, with the first facet along the rows. Several panels are insets of the canvas's Axes."""

    def __init__(self, facets: Sequence[Dimension], x_dimension: Dimension) -> None:
        self._facets = facets
        ranges = [range(len(facet.values)) for facet in reversed(facets)]
        self._panel_indices = [facet_indices[::-1] for facet_indices in itertools.product(*ranges)]
        self.column_count = len(facets[0].values) if facets else 1
        if len(facets) == 1:
            self.column_count = math.ceil(self.column_count / math.ceil(self.column_count / _MAX_PANELS_PER_ROW))
        self._row_count = math.ceil(len(self._panel_indices) / self.column_count)
        max_label_width = (
            max(measure_text_width(label, 10) for label in x_dimension.labels) if x_dimension.is_numeric else 30
        )
        self._spacing = min(max(max_label_width, 16), 64)
        self._title_height = _TITLE_LINE_HEIGHT * len(facets) + 10 if facets else 0

    def compute_total_size(self, width: float, height: float) -> tuple[float, float]:
        """Return the size of the grid for panels of ``width`` and ``height``."""
        total_width = self.column_count * (width + self._spacing) - self._spacing
        return total_width, self._row_count * (height + self._title_height)

    def create_panels(self, canvas: Canvas) -> list[Panel]:
        """Create an inset Axes on ``canvas`` for each combination of facet values, or use its Axes
        if there is no facet.
        """
        if not self._facets:
            return [Panel(canvas.ax, (), True, True)]
        canvas.ax.set_axis_off()
        width, height = get_axes_size(canvas.ax)
        spacing = min(self._spacing / width, 0.3 / self.column_count)
        column_width, row_height = (1 + spacing) / self.column_count, 1 / self._row_count
        panel_size = (column_width - spacing, max(row_height - self._title_height / height, row_height / 2))
        panels = []
        for index, facet_indices in enumerate(self._panel_indices):
            row, column = divmod(index, self.column_count)
            bounds = (column * column_width, 1 - (row + 1) * row_height, *panel_size)
            ax = canvas.ax.inset_axes(bounds, facecolor=canvas.ax.get_facecolor())
            self._set_title(canvas, ax, facet_indices)
            panels.append(Panel(ax, facet_indices, index + self.column_count >= len(self._panel_indices), column == 0))
        return panels

    def _set_title(self, canvas: Canvas, ax: Any, facet_indices: tuple[int, ...]) -> None:
        """Title ``ax`` with the value of each facet, truncated to its width."""
        width, font_size, lines = get_axes_size(ax)[0] + 8, canvas.small_font_size, []
        for facet, index in zip(self._facets, facet_indices, strict=True):
            value = facet.labels[index]
            name = truncate_text(facet.name, max(width - measure_text_width(f" = {value}", font_size), 45), font_size)
            lines.append(truncate_text(f"{name} = {value}" if name else value, width, font_size))
        title = "\n".join(lines)
        ax.set_title(title, y=1, pad=4, **canvas.get_text_style(title, small=True))


def limit_panel_count(cube: Cube, first_facet: int) -> Cube:
    """Downsample the dimensions of ``cube`` from ``first_facet`` on to a readable number of panels."""
    for offset, max_values in enumerate(_MAX_FACET_VALUES.get(len(cube.dimensions) - first_facet, ())):
        cube = cube.downsample_dimension(first_facet + offset, max_values)
    return cube


def show_spines(ax: Any, *sides: str) -> None:
    """Show the spines of ``ax`` on ``sides``, and hide the others."""
    for side, spine in ax.spines.items():
        spine.set(visible=side in sides, edgecolor=GRID_COLOR, linewidth=0.8)
