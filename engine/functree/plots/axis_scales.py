"""The positions of values along a plot axis, and its ticks and labels."""

import textwrap
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, date2num
from matplotlib.ticker import Formatter, MaxNLocator

from functree.core.arrays import Floats
from functree.plots.canvas import Canvas, get_axes_size
from functree.plots.colors import GRID_COLOR
from functree.plots.text_metrics import measure_text_width, truncate_text
from functree.presentation import labels
from functree.presentation.axes import MAX_DISCRETE_VALUES, compute_cell_edges, is_plottable
from functree.presentation.cube import Dimension

Tick = tuple[float, str]

_MAX_LABEL_WIDTH = 130.0
_MISSING_CELL_FRACTION = 0.1
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class AxisScale:
    """A dimension in the data coordinates of an axis: the ``centers`` and ``edges`` of its cells.

    Numbers and dates lie at their values, and categories at 0, 1, 2 and so on. If a linear scale
    would be unreadable, the values are spaced equally. The missing value is last.
    """

    def __init__(self, dimension: Dimension) -> None:
        self.dimension, codes = dimension, dimension.codes
        has_numeric_positions = len(codes) > 1 and is_plottable(codes)
        value_count = len(dimension.values) - dimension.has_missing if len(codes) else 0
        cell_indices = np.arange(value_count or len(dimension.values), dtype=float)
        positions = codes if has_numeric_positions else cell_indices
        steps = np.diff(positions) if len(positions) > 1 else np.ones(1)
        first_step, last_step = steps[[0, -1]] if dimension.is_uneven else [steps.mean()] * 2
        self.centers, self.edges = positions, compute_cell_edges(positions, first_step, last_step)
        if len(positions) < len(dimension.values):
            missing_width = last_step * max(1, _MISSING_CELL_FRACTION * len(positions))
            self.centers = np.append(positions, self.edges[-1] + 0.6 * missing_width)
            self.edges = np.append(self.edges, self.edges[-1] + 1.2 * missing_width)
        self._knots = self._steps = self.edges[[0, -1]]
        if self.dimension.is_uneven:
            self._knots = np.concatenate([self.edges[:1], positions, self.edges[-1:]])
            end = len(positions) - 1 + (self.edges[-1] - positions[-1]) / last_step
            self._steps = np.concatenate([[-0.5], np.arange(len(positions)), [end]])

    def to_axis_fractions(self, positions: Any) -> Floats:
        """Convert ``positions`` to fractions of the axis length, from 0 to 1."""
        steps = (self._steps - self._steps[0]) / np.ptp(self._steps)
        return np.asarray(np.interp(positions, self._knots, steps))

    def configure_axis(self, canvas: Canvas, axis: Any, show_labels: bool = True) -> None:
        """Set the scale and limits of ``axis`` and, if ``show_labels``, its ticks and label."""
        ax, axis_name = axis.axes, axis.axis_name
        if self.dimension.is_uneven:
            forward = partial(np.interp, xp=self._knots, fp=self._steps)
            inverse = partial(np.interp, xp=self._steps, fp=self._knots)
            getattr(ax, f"set_{axis_name}scale")("function", functions=(forward, inverse))
        limits = self.edges[[0, -1]]
        ax.set(**{f"{axis_name}lim": limits[::-1] if axis_name == "y" and not self.dimension.is_numeric else limits})
        axis.set_visible(show_labels)
        if show_labels:
            axis.grid(False)
            self._label_axis(canvas, axis)

    def compute_ticks(self, axis: Any, font_size: float) -> list[Tick]:
        """Return ticks at round values on a continuous scale, and otherwise at the dimension's values."""
        dimension, codes = self.dimension, self.dimension.codes
        value_ticks = list(zip(self.centers.tolist(), dimension.labels, strict=True))
        if not self._is_continuous:
            return value_ticks
        if dimension.type in ("date", "datetime"):
            date_range = (_EPOCH + timedelta(days=day) for day in codes[[0, -1]])
            positions = AutoDateLocator(UTC, minticks=3).tick_values(*date_range) - date2num(_EPOCH)  # type: ignore[no-untyped-call]
        else:
            positions = self._create_locator(axis, font_size).tick_values(codes[0], codes[-1])
        positions = [float(value) for value in positions if codes[0] <= value <= codes[-1]]
        return [*zip(positions, dimension.format_codes(positions), strict=True), *value_ticks[len(codes) :]]

    @property
    def _is_continuous(self) -> bool:
        return len(self.dimension.codes) > MAX_DISCRETE_VALUES and not self.dimension.is_uneven

    def _create_locator(self, axis: Any, font_size: float) -> MaxNLocator:
        codes = self.dimension.codes
        label_width = max(measure_text_width(label, font_size) for label in self.dimension.labels[: len(codes)])
        is_integer = bool(np.all(codes == np.round(codes)))
        return _create_round_locator(axis, max(label_width + 8, 34), is_integer)

    def _label_axis(self, canvas: Canvas, axis: Any) -> None:
        """Set the title and tick labels of ``axis``, thinning or rotating labels that would overlap."""
        dimension, length = self.dimension, get_axis_length(axis)
        set_axis_label(canvas, axis, dimension.name, dimension.label_suffix)
        if self._is_continuous and dimension.type == "numeric" and not dimension.has_missing:
            axis.set(
                major_locator=self._create_locator(axis, canvas.small_font_size), major_formatter=_NumberFormatter()
            )
            return
        ticks = self.compute_ticks(axis, canvas.small_font_size)
        offsets = length * self.to_axis_fractions([position for position, _ in ticks])
        is_vertical = axis.axis_name == "y"
        visible_indices = _select_visible_ticks(
            offsets.tolist(), [name for _, name in ticks], canvas.small_font_size, is_vertical
        )
        if dimension.is_numeric or len(visible_indices) == len(ticks):
            set_tick_labels(canvas, axis, [ticks[index] for index in visible_indices])
        elif is_vertical:
            set_tick_labels(canvas, axis, ticks)
        else:
            set_tick_labels(canvas, axis, ticks, 100, rotation=50, ha="right", rotation_mode="anchor")


class _NumberFormatter(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return labels.format_number(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        return labels.format_distinct_numbers(values)


def configure_value_axis(canvas: Canvas, axis: Any, title: str, *, grid: bool = True) -> None:
    """Give ``axis`` round numeric ticks and ``title``. With an empty ``title``, it has no tick labels."""
    axis.set(major_locator=_create_round_locator(axis, 48), major_formatter=_NumberFormatter())
    set_axis_label(canvas, axis, title)
    if not title:
        axis.set_tick_params(label1On=False, length=0)
    if grid:
        axis.grid(True, color=GRID_COLOR, alpha=0.3, linewidth=1, linestyle="-")
        axis.axes.set_axisbelow(True)


def compute_value_limits(values: Floats) -> tuple[float, float]:
    """Return padded axis limits that include ``values`` and zero."""
    low, high = min(float(np.nanmin(values)), 0.0), max(float(np.nanmax(values)), 0.0)
    padding = 0.06 * (high - low) or 1.0
    return low - padding, high + padding


def set_axis_label(canvas: Canvas, axis: Any, name: str, suffix: str = "") -> None:
    """Label ``axis`` with ``name`` and ``suffix``. A label that is too long is wrapped to two
    lines, and then truncated.
    """
    max_width, font_size = max(get_axis_length(axis) + 10, 90), canvas.font_size
    lines = [name + suffix]
    if measure_text_width(lines[0], font_size) > max_width:
        line_length = int(1.8 * max_width / font_size)
        first_line, *remaining_lines = textwrap.wrap(name, line_length, break_long_words=False) or [""]
        lines = [first_line, (" ".join(remaining_lines) + suffix).strip()]
    label_text = "\n".join(truncate_text(line, max_width, font_size) for line in lines if line)
    axis.set_label_text(label_text, **canvas.get_text_style(name)).set_label(name + suffix)
    axis.set_tick_params(
        color=GRID_COLOR, length=3, pad=3, labelsize=canvas.small_font_size, labelcolor=(canvas.text_color, 0.75)
    )


def set_tick_labels(
    canvas: Canvas, axis: Any, ticks: Sequence[Tick], max_width: float = _MAX_LABEL_WIDTH, **style: Any
) -> None:
    """Set ``ticks`` on ``axis``, with their labels truncated to ``max_width``."""
    truncated_labels = labels.truncate_distinct(
        [name for _, name in ticks], lambda label: truncate_text(label, max_width, canvas.small_font_size)
    )
    font = canvas.get_text_style("".join(truncated_labels), small=True)
    tick_artists = axis.set_ticks([position for position, _ in ticks], truncated_labels, **(font | style))
    for tick, (_, name) in zip(tick_artists, ticks, strict=False):
        tick.label1.set_label(name)


def get_axis_length(axis: Any) -> float:
    return get_axes_size(axis.axes)[axis.axis_name != "x"]


def _create_round_locator(axis: Any, label_width: float, is_integer: bool = False) -> MaxNLocator:
    """Create a locator of round ticks. ``label_width`` sets their spacing on a horizontal axis; on
    a vertical one it is fixed.
    """
    spacing, min_ticks = (label_width, 2) if axis.axis_name == "x" else (26, 3)
    max_intervals = max(int(get_axis_length(axis) / spacing), 2)
    return MaxNLocator(max_intervals, steps=[1, 2, 5, 10], integer=is_integer, min_n_ticks=min_ticks)


def _select_visible_ticks(offsets: list[float], names: list[str], font_size: float, is_vertical: bool) -> list[int]:
    """Return the indices of every n-th tick, for the smallest n without overlap. The tick for
    missing values is always included.
    """
    label_extents = [
        1.1 * font_size if is_vertical else min(measure_text_width(name, font_size), _MAX_LABEL_WIDTH) + 5
        for name in names
    ]

    def are_separated(first_index: int, second_index: int) -> bool:
        min_distance = (label_extents[first_index] + label_extents[second_index]) / 2 - 0.01
        return offsets[second_index] - offsets[first_index] >= min_distance

    missing_indices = [len(names) - 1] if names[-1:] == [labels.MISSING_LABEL] else []
    value_indices = range(len(names) - len(missing_indices))
    other_indices = [i for i in value_indices if all(are_separated(i, missing) for missing in missing_indices)]
    for stride in range(1, len(other_indices)):
        if all(map(are_separated, other_indices[::stride], other_indices[stride::stride], strict=False)):
            return other_indices[::stride] + missing_indices
    return other_indices[:1] + missing_indices
