"""Drawing targets: a user's Axes, or a standalone figure that is rendered as SVG or PNG.

Lengths are in points, which equal SVG pixels. No global matplotlib setting is changed and a
standalone figure bypasses pyplot, so threads can draw concurrently on separate canvases.
"""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.transforms import Bbox
from numpy.typing import ArrayLike

from functree.plots.colors import GRID_COLOR, TEXT_COLOR
from functree.plots.svg import SvgRenderer
from functree.plots.text_metrics import FONT_FAMILY, find_fallback_families, measure_text_width, truncate_text

POINTS_PER_INCH = 72
_MAX_PIXELS = 16_000_000


class Canvas:
    """A target that draws on ``ax`` in the user's style. ``notes`` collects the captions of the plot."""

    def __init__(self, ax: Axes | None) -> None:
        self.ax: Any = ax
        self.notes: list[str] = []
        self.text_color, self.font_family = rcParams["axes.labelcolor"], rcParams["font.family"]
        self.font_size: float = rcParams["font.size"]

    @property
    def small_font_size(self) -> float:
        return round(0.91 * self.font_size, 1)

    def get_axes(self, width: float, height: float, projection: str | None = None) -> Any:
        """Return the Axes, creating them with ``width`` and ``height`` if they do not exist."""
        if self.ax is None:
            self.ax = self._create_axes(width / POINTS_PER_INCH, height / POINTS_PER_INCH, projection)
        return self.ax

    def _create_axes(self, width: float, height: float, projection: str | None) -> Axes:
        # Importing pyplot selects a backend, which a server does not need.
        from matplotlib import pyplot

        full_extent = {"left": 0, "right": 1, "bottom": 0, "top": 1}
        figure = pyplot.figure(figsize=(width, height), layout="constrained")
        return figure.add_subplot(figure.add_gridspec(**full_extent)[0], projection=projection)

    def get_text_style(self, text: str = "", *, small: bool = False) -> dict[str, Any]:
        """Return text properties that render ``text`` literally, without mathtext."""
        return {
            "color": self.text_color,
            "alpha": 0.75 if small else None,
            "fontsize": self.small_font_size if small else self.font_size,
            "fontfamily": [*self.font_family, *find_fallback_families(text)],
            "parse_math": False,
            "usetex": False,
        }

    def draw_legend(self, title: str, entries: Sequence[tuple[str, Artist]], above: bool) -> None:
        """Draw a legend inside the plot, or above it if it is wide or ``above`` is true."""
        max_width = max(get_axes_size(self.ax)[0], 170)
        names = [truncate_text(name, max_width - 30, self.small_font_size) for name, _ in entries]
        widths = [measure_text_width(name, self.small_font_size) + 3 * self.small_font_size for name in names]
        placement: Mapping[str, Any] = {"loc": "best"}
        above |= max(widths) > 0.4 * max_width
        if above:
            column_count = len(names) if sum(widths) <= max_width else max(int(max_width // max(widths)), 1)
            placement = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": column_count}
        legend = self.ax.legend(
            [handle for _, handle in entries],
            names,
            title=truncate_text(title, max_width, self.font_size),
            **{"frameon": not above, "alignment": "left", "fontsize": self.small_font_size, **placement},
            handlelength=1.2,
            handletextpad=0.5,
            columnspacing=1.2,
            borderpad=0.2,
        )
        legend.get_title().set(**self.get_text_style(title), label=title)
        for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
            text.set(**self.get_text_style(name, small=True), label=name)

    def draw_colorbar(self, mappable: ScalarMappable, **options: Any) -> Colorbar:
        """Draw a colorbar for ``mappable``, in space taken from the right of the Axes."""
        width, height = get_axes_size(self.ax)
        bar_height = min(height, 170)
        geometry = {"fraction": 12 / width, "pad": 12 / width, "shrink": bar_height / height}
        colorbar: Colorbar = self.ax.figure.colorbar(
            mappable, ax=self.ax, aspect=bar_height / 10, **(geometry | options)
        )
        colorbar.outline.set(edgecolor=GRID_COLOR, linewidth=0.8)
        colorbar.ax.set_facecolor("none")
        return colorbar


class FigureCanvas(Canvas):
    """A canvas with a standalone figure, in the style of the HTML reports."""

    def __init__(self) -> None:
        super().__init__(None)
        self.text_color, self.font_family, self.font_size = TEXT_COLOR, [FONT_FAMILY], 11.0

    def _create_axes(self, width: float, height: float, projection: str | None) -> Axes:
        figure = Figure((width, height), POINTS_PER_INCH, frameon=False)
        figure.set_layout_engine("none")
        return figure.add_axes((0, 0, 1, 1), projection=projection, facecolor="none")

    def draw_legend(self, title: str, entries: Sequence[tuple[str, Artist]], above: bool) -> None:
        super().draw_legend(title, entries, above=True)

    def measure_bounds(self, artists: Sequence[Artist] = ()) -> Bbox:
        """Return the bounding box of ``artists``, or else of the whole figure, in whole points."""
        figure, renderer = self.ax.figure, SvgRenderer()
        boxes = [artist.get_tightbbox(renderer) for artist in artists or figure.axes]
        bounds = Bbox.union([box for box in boxes if box is not None])
        return Bbox([np.floor(bounds.min), np.ceil(bounds.max)])

    def render_png(self, bounds: Bbox) -> bytes:
        """Render ``bounds`` at twice the size of the SVG, or at the same size if that would exceed ``_MAX_PIXELS``."""
        bounds = bounds.padded(0.01)  # matplotlib rounds the size in pixels down.
        buffer, figure = io.BytesIO(), self.ax.figure
        zoom = 2 if 4 * bounds.width * bounds.height <= _MAX_PIXELS else 1
        figure.set_frameon(True)
        figure.savefig(
            buffer,
            format="png",
            dpi=zoom * POINTS_PER_INCH,
            bbox_inches=bounds.transformed(figure.dpi_scale_trans.inverted()),
            facecolor="white",
            transparent=False,
        )
        return buffer.getvalue()


def get_axes_size(ax: Any) -> tuple[float, float]:
    """Return the width and height of ``ax`` in points."""
    width, height = ax.bbox.size * POINTS_PER_INCH / ax.figure.dpi
    return float(width), float(height)


def build_rectangles(left: ArrayLike, right: ArrayLike, bottom: ArrayLike, top: ArrayLike, **style: Any) -> PathPatch:
    """Build many rectangles as one patch, which is as fast to draw as a single rectangle."""
    x0, x1, y0, y1 = np.broadcast_arrays(left, right, bottom, top)
    corners = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)]).transpose(2, 0, 1)
    return PathPatch(Path.make_compound_path_from_polys(corners), linewidth=0, **style)
