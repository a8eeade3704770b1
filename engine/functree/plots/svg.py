"""matplotlib's SVG renderer, adapted to be thread-safe and deterministic.

The base class keeps text as text, embeds images and repeats its ids only through global settings,
which threads would share. It also has no tooltips.
"""

import base64
import cmath
import io
import math
import zlib
from html import escape
from typing import Any

import numpy as np
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from functree.core.names import escape_control_characters
from functree.plots.text_metrics import measure_text_width

_FONT_FAMILIES = "Helvetica Neue, Helvetica, Arial, Liberation Sans, DejaVu Sans, sans-serif"
_ANCHORS = {"left": ("start", 0.0), "center": ("middle", 0.5), "right": ("end", 1.0)}
_BOLD_WIDTH_FACTOR = 1.14


class SvgRenderer(RendererSVG):
    """A renderer of one document at 72 dpi. The SVG y coordinate is the negative of matplotlib's."""

    # Write no groups or shared shapes, whose ids would collide between plots in one HTML page.
    open_group, close_group = RendererBase.open_group, RendererBase.close_group
    draw_markers, draw_path_collection = RendererBase.draw_markers, RendererBase.draw_path_collection

    def __init__(self) -> None:
        self._output = io.StringIO()
        super().__init__(0, 0, self._output)  # type: ignore[no-untyped-call]

    def render_document(self, figure: Figure, bounds: Bbox, label: str) -> str:
        """Return the part of ``figure`` within ``bounds`` as SVG. ``label`` is its accessible name."""
        size_attributes = f'width="{bounds.width:g}" height="{bounds.height:g}"'
        # Replace the header of the base class, whose viewport cannot be moved.
        self._output.truncate(self._output.seek(0))
        self._output.write(
            f'<svg xmlns="http://www.w3.org/2000/svg" {size_attributes} role="img" '
            f'viewBox="{bounds.x0:g} {-bounds.y1:g} {bounds.width:g} {bounds.height:g}" '
            f'aria-label="{_escape_text(label)}" font-family="{_FONT_FAMILIES}" stroke-linejoin="round">'
            f'<rect x="{bounds.x0:g}" y="{-bounds.y1:g}" {size_attributes} fill="#fff"/>'
        )
        figure.draw(self)
        self.finalize()  # type: ignore[no-untyped-call]
        return self._output.getvalue()

    def _make_id(self, prefix: str, content: object) -> str:
        return f"{prefix}{zlib.crc32(str(content).encode()):x}"

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> tuple[float, float, float]:
        font_size = prop.get_size_in_points()
        width_factor = _BOLD_WIDTH_FACTOR if prop.get_weight() == "bold" else 1.0
        return width_factor * measure_text_width(s, font_size), font_size, 0.22 * font_size

    def draw_quad_mesh(
        self, gc: Any, transform: Any, column_count: int, row_count: int, corners: Any, *other_arguments: Any
    ) -> None:
        """Draw an axis-aligned mesh as one embedded image, at one image pixel per SVG pixel."""
        _offsets, _offset_transform, face_colors, *_ = other_arguments
        xs, ys = transform.transform(corners[0])[:, 0], transform.transform(corners[:, 0])[:, 1]
        cells = np.rint(255 * face_colors).astype(np.uint8).reshape(row_count, column_count, 4)
        if ys[0] > ys[-1]:
            ys, cells = ys[::-1], cells[::-1]
        widths, heights = (np.diff(np.rint(edges)).astype(int) for edges in (xs, ys))
        buffer = io.BytesIO()
        Image.fromarray(cells.repeat(heights, axis=0).repeat(widths, axis=1)[::-1]).save(buffer, "png")
        self._output.write(
            f'<image x="{xs[0]:.1f}" y="{-ys[-1]:.1f}" width="{xs[-1] - xs[0]:.1f}" '
            f'height="{ys[-1] - ys[0]:.1f}" preserveAspectRatio="none" image-rendering="pixelated" '
            f'href="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
        )

    def draw_text(  # type: ignore[override]
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, **keywords: Any
    ) -> None:
        """Draw text. If the artist's label differs from ``s``, it becomes a tooltip."""
        width, height, _ = self.get_text_width_height_descent(s, prop, False)
        text, color = keywords.get("mtext"), gc.get_rgb()
        anchor, anchor_fraction = _ANCHORS[text.get_horizontalalignment() if text else "center"]
        offset = cmath.rect(anchor_fraction * width, -math.radians(angle))
        x, y = x + offset.real, y + offset.imag
        attributes = f'font-size="{height:g}" text-anchor="{anchor}" fill="{to_hex(color)}" opacity="{color[3]:.2g}"'
        if prop.get_weight() == "bold":
            attributes += ' font-weight="600"'
        if angle:
            attributes += f' transform="rotate({-angle:g} {x:.1f} {y:.1f})"'
        full_text = text.get_label() if text else ""
        tooltip = f"<title>{_escape_text(full_text)}</title>" if full_text and full_text != s else ""
        self._output.write(f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{_escape_text(s)}{tooltip}</text>')

    draw_tex = draw_text


def _escape_text(text: str) -> str:
    return escape(escape_control_characters(text))
