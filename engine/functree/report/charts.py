"""Chart specifications as JSON data, which the page's script renders."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.features import Level
from functree.core.names import escape_control_characters
from functree.presentation import labels
from functree.presentation.axes import MAX_DISCRETE_VALUES, compute_cell_edges, is_skewed
from functree.presentation.cube import Cube, Dimension
from functree_common.fields import Json

_SIGNIFICANT_DIGITS = 5
_TICK_COUNT = 6
_MAX_TICK_CHARACTERS = 26


def build_grid_chart(
    cube: Cube, axis_count: int, quantity: str, row_count: int, base: float = 0.0, notes: Iterable[str] = ()
) -> Json:
    """Build curves for one axis or heat maps for two, with one series per combination of the other dimensions.

    ``base`` is added to the values and marked. ``row_count`` converts the support from shares to
    counts.
    """
    if axis_count == 2 and not cube.dimensions[0].is_numeric and cube.dimensions[1].is_numeric:
        cube = cube.swap_dimensions(0, 1)  # Category labels are more readable on the y axis.
    elif axis_count == 2 and not cube.dimensions[0].is_numeric:
        cube = cube.swap_dimensions(0, int(cube.values.shape[0] > cube.values.shape[1]))
    axis_dimensions, slice_dimensions = cube.dimensions[:axis_count], cube.dimensions[axis_count:]
    counts = np.where(cube.support > 0, np.rint(cube.support * row_count).clip(1), 0).astype(int)
    series = [
        {
            "name": escape_control_characters(
                ", ".join(map(_format_slice_name, slice_dimensions, slice_indices, strict=True))
            ),
            "given": [
                _to_javascript_value(dimension.values[index])
                for dimension, index in zip(slice_dimensions, slice_indices, strict=True)
            ],
            "values": _round_values(base + cube.values[(..., *slice_indices)].T, np.ptp(cube.values)),
            "rows": counts[(..., *slice_indices)].T.tolist(),
        }
        for slice_indices in np.ndindex(*cube.values.shape[axis_count:])
    ]
    chart = {
        "x": _build_axis(axis_dimensions[0]),
        "quantity": escape_control_characters(quantity),
        "by": [escape_control_characters(dimension.name or "series") for dimension in slice_dimensions],
        "base": _round_values(base, np.ptp(cube.values)),
        "series": series,
        "notes": [escape_control_characters(note) for note in (*cube.notes, *notes)],
    }
    if axis_count == 2:
        color_range = base + cube.compute_color_limit() * np.array([-1, 1])
        colorbar_range = (base + np.array([cube.values.min(), cube.values.max()])).clip(*color_range)
        color_fields = {
            "range": _round_values(color_range, np.ptp(color_range)),
            "legendRange": _round_values(colorbar_range, 100 * np.ptp(color_range)),
        }
        return chart | color_fields | {"y": _build_axis(axis_dimensions[1])}
    has_model_series = cube.support.sum() > 1.5  # The support of each model sums to 1.
    counts_by_value = counts.reshape(len(counts), -1)
    return chart | {"rows": (counts_by_value[:, 0] if has_model_series else counts_by_value.sum(axis=1)).tolist()}


def build_interval_chart(
    axis: Dimension,
    quantity: str,
    series: Mapping[str, Sequence[float]],
    intervals: Sequence[Sequence[float]],
    reference_lines: Sequence[float] = (),
    **series_fields: Any,
) -> Json:
    """Build a chart of ``series`` along ``axis``, with ``intervals`` on the first series and a line
    at each of ``reference_lines``.

    ``series_fields`` are additional fields of the first series: its `rows`, and which dots are
    `hollow`.
    """
    series_data: list[Json] = [
        {"name": name, "given": [name] * bool(name), "values": _round_values(series_values)}
        for name, series_values in series.items()
    ]
    low, high = np.array(intervals).T
    series_data[0] |= {"low": _round_values(low), "high": _round_values(high), **series_fields}
    values = [*reference_lines, *(value for series_values in series.values() for value in series_values)]
    # Limit the range: a wide interval would compress all the others.
    padding = np.ptp(values) / 2 or 1.0
    limits = np.clip([min(*values, *low), max(*values, *high)], min(values) - padding, max(values) + padding)
    return {
        "x": _build_axis(axis),
        "quantity": escape_control_characters(quantity),
        "by": ["series"] * (len(series) > 1),
        "referenceLines": _round_values(reference_lines),
        "series": series_data,
        "range": _round_values(limits + 0.08 * padding * np.array([-1, 1])),
        "notes": [],
    }


def build_categorical_axis(name: str, names: Iterable[str], *, ordered: bool = False) -> Dimension:
    return Dimension(name, "categorical", list(names), ordered)


def _round_values(values: Any, value_range: float = 0.0) -> Any:
    """Round ``values`` to five significant digits of their range, to keep the page small."""
    values = np.asarray(values, float)
    magnitude = value_range or (values.size and (np.ptp(values) or np.abs(values).max())) or 1.0
    decimals = _SIGNIFICANT_DIGITS - 1 - int(np.floor(np.log10(magnitude)))
    return (values.round(decimals) + 0.0 if abs(decimals) < 300 else values).tolist()


def _to_javascript_value(value: Level | None) -> Level | None:
    """Convert ``value`` for the page. Booleans become strings, as do integers above 2**53, which
    JavaScript cannot represent exactly.
    """
    is_text = isinstance(value, str) or (isinstance(value, int) and abs(value) > 2**53)
    return escape_control_characters(str(value)) if is_text or isinstance(value, bool) else value


def _format_slice_name(dimension: Dimension, index: int) -> str:
    return f"{dimension.name} = " * bool(dimension.name) + dimension.labels[index]


def _build_axis(dimension: Dimension) -> Json:
    """Build an axis: values lie at `positions` between `edges`, and a line connects the first `connectedCount` of them.

    If a linear scale would compress most of the values, they are spaced equally.
    """
    value_labels, codes = list(map(escape_control_characters, dimension.labels)), dimension.codes
    positions, name = np.arange(len(value_labels), dtype=float), escape_control_characters(dimension.name)
    if len(codes) > 1 and not is_skewed(codes):
        positions[: len(codes)] = (codes - codes[0]) / np.ptp(codes) * (len(codes) - 1)
    if len(codes) > MAX_DISCRETE_VALUES:
        positions[len(codes) :] += len(codes) / _TICK_COUNT - 1
    ticks = list(zip(positions.tolist(), labels.truncate_distinct(value_labels, _MAX_TICK_CHARACTERS), strict=True))
    if len(codes) > MAX_DISCRETE_VALUES:
        ticks = [*_compute_spaced_ticks(dimension, positions), *ticks[len(codes) :]]
    return {
        "name": name + dimension.label_suffix,
        "feature": name,
        "labels": value_labels,
        "values": list(map(_to_javascript_value, dimension.values)),
        "positions": positions.round(2).tolist(),
        "edges": compute_cell_edges(positions).round(2).tolist(),
        "ticks": [(round(position, 2), text) for position, text in ticks],
        "connectedCount": len(codes) or dimension.ordered * (len(value_labels) - dimension.has_missing),
        "isCategorical": not len(codes),
    }


def _compute_spaced_ticks(dimension: Dimension, positions: Floats) -> list[tuple[float, str]]:
    """Return ticks at round numbers on a linear scale, and otherwise at a subset of the dimension's values."""
    codes = dimension.codes
    if dimension.type != "numeric" or dimension.is_uneven:
        targets = np.linspace(0, len(codes) - 1, _TICK_COUNT - 1) - 1e-9
        indices = np.unique(positions[: len(codes)].searchsorted(targets))
        return list(zip(positions[indices].tolist(), dimension.format_codes(codes[indices]), strict=True))
    candidate_steps = 10.0 ** np.floor(np.log10(np.ptp(codes) / _TICK_COUNT)) * np.array([1, 2, 5, 10])
    step = candidate_steps[(candidate_steps >= np.ptp(codes) / _TICK_COUNT).argmax()]
    round_numbers = step * np.arange(np.ceil(codes[0] / step), np.floor(codes[-1] / step) + 1)
    tick_positions = np.interp(round_numbers, codes, positions[: len(codes)])
    return list(zip(tick_positions.tolist(), labels.format_distinct_numbers(round_numbers.tolist()), strict=True))
