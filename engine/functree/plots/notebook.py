"""The implementation of the ``plot`` methods: query replies drawn on matplotlib Axes."""

import textwrap
from typing import Any, get_args

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from functree.analysis.analysis import Analysis
from functree.core.errors import InputError
from functree.core.names import escape_control_characters, format_list
from functree.plots import PlotKind
from functree.plots.attributions import draw_summary, draw_waterfall
from functree.plots.canvas import Canvas, get_axes_size
from functree.plots.charts import PlotRequest, describe_grid_quantity, draw_reply
from functree.plots.results import draw_result
from functree.plots.surfaces import draw_surface
from functree.presentation import labels
from functree.presentation.cautions import PLOT_CAUTIONS, collect_cautions
from functree.presentation.cube import Cube
from functree.queries import load_query_class
from functree.queries.attributions import AttributionRequest
from functree.queries.query import QueryContext, TableSources, run_query
from functree.queries.strengths import StrengthsRequest
from functree.schemas.base import validate_fields
from functree_common.fields import build_request_fields, to_name_list
from functree_common.methods import build_grid_fields

_DEFAULT_EFFECT_COUNT = 15
_DEFAULT_REASON_COUNT = 10
_PLOT_WIDTH = 400
_FEATURE_COUNT_BY_KIND = {"ale": 1, "ice": 1, "regions": 1, "surface": 2}
_COMPARISON_KINDS = (None, "pd", "interaction", "surface")


def plot_query(
    subject: Any,
    feature_names: list[str],
    kind: PlotKind | None,
    ax: Axes | None,
    keywords: dict[str, Any],
    sources: TableSources,
) -> Axes | NDArray[Any]:
    """Run the query for ``kind`` and draw its reply. ``keywords`` are its fields, or those of
    ``strengths`` if ``feature_names`` is empty.
    """
    canvas = _create_canvas(ax)
    _validate_plot_arguments(subject, feature_names, kind, keywords)
    if sources and kind != "ice":
        raise InputError("`data` requires kind='ice'.")
    request = _build_query(feature_names, kind or "pd", keywords)
    reply = run_query(subject, request, sources)
    if kind == "surface":
        axes = [draw_surface(canvas, Cube.from_grid(reply), _PLOT_WIDTH, describe_grid_quantity(reply, request.kind))]
    else:
        axes = draw_reply(reply, canvas, PlotRequest(subject, request)).axes
    if not isinstance(subject, Analysis):
        canvas.notes.append("The candidate minus the base.")
    elif feature_names:
        canvas.notes += _describe_cautions(subject, feature_names, request.output)
    _finalize_figure(canvas, axes[-1], is_new_figure=ax is None)
    return axes[0] if len(axes) == 1 else np.array(axes)


def plot_attributions(analysis: Analysis, request: AttributionRequest, context: QueryContext, ax: Axes | None) -> Axes:
    """Draw a waterfall for one row, or a summary for several rows."""
    canvas, feature_count = _create_canvas(ax), request.top or _DEFAULT_REASON_COUNT
    x = analysis.row_encoder.read_scoring_rows(context.lazy_tables["data"]).x
    is_single_row = len(x) == 1
    request = request.model_copy(update={"top": feature_count if is_single_row else None})
    attributions = request.execute(analysis, context)
    if is_single_row:
        axes: Axes = draw_waterfall(canvas, attributions, _PLOT_WIDTH)
    else:
        columns = zip(analysis.model.features, x.T, strict=True)
        inputs = {feature.name: (feature, codes) for feature, codes in columns}
        axes = draw_summary(canvas, attributions, inputs, feature_count, _PLOT_WIDTH)
    canvas.notes += [warning.message for warning in attributions.warnings]
    _finalize_figure(canvas, axes, is_new_figure=ax is None)
    return axes


def plot_result(result: object, options: dict[str, Any], ax: Axes | None) -> Axes:
    """Draw an evaluation or drift ``result`` on ``ax``."""
    axes: Axes = draw_result(result, canvas := _create_canvas(ax), options)
    _finalize_figure(canvas, axes, is_new_figure=ax is None)
    return axes


def _create_canvas(ax: Axes | None) -> Canvas:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    return Canvas(ax)


def _validate_plot_arguments(
    subject: object, feature_names: list[str], kind: str | None, keywords: dict[str, Any]
) -> None:
    """Raise ``InputError`` if ``kind`` does not fit ``subject``, ``feature_names`` or ``keywords``."""
    if kind not in (None, *get_args(PlotKind)):
        raise InputError(f"kind must be one of {format_list(get_args(PlotKind))}, not {kind!r}.")
    if not isinstance(subject, Analysis) and not (feature_names and kind in _COMPARISON_KINDS):
        raise InputError("The plot of a comparison requires `features`, and `kind` 'pd', 'interaction' or 'surface'.")
    if kind and not feature_names:
        raise InputError(f"Name the feature to plot with kind={kind!r}.")
    if kind in _FEATURE_COUNT_BY_KIND and len(feature_names) != _FEATURE_COUNT_BY_KIND[kind]:
        expected = labels.format_count(_FEATURE_COUNT_BY_KIND[kind], "feature")
        raise InputError(f"kind={kind!r} takes {expected}, not {len(feature_names)}.")
    if kind in _FEATURE_COUNT_BY_KIND and keywords.pop("given", None) is not None:
        raise InputError(f"kind={kind!r} takes no `given`; 'pd' and 'interaction' do.")


def _build_query(feature_names: list[str], kind: str, keywords: dict[str, Any]) -> Any:
    """Return the validated query whose reply a plot of ``kind`` draws."""
    if not feature_names:
        fields = {"limit": _DEFAULT_EFFECT_COUNT} | keywords | {"feature": to_name_list(keywords.get("feature"))}
        return validate_fields(StrengthsRequest, build_request_fields(**fields))
    if _FEATURE_COUNT_BY_KIND.get(kind) == 1:
        return validate_fields(load_query_class(kind), build_request_fields(feature=feature_names[0], **keywords))
    is_pure = kind == "interaction" or (kind == "surface" and keywords.pop("pure", True))
    route = "interaction" if is_pure else "partial-dependence"
    return validate_fields(load_query_class(route), build_grid_fields(feature_names, **keywords))


def _describe_cautions(analysis: Analysis, feature_names: list[str], output: str | None) -> list[str]:
    """Return a note for each plot caution on the effect of exactly ``feature_names``."""
    request = StrengthsRequest(feature=feature_names, max_order=len(feature_names), output=output)
    return [
        f"{labels.format_effect_name(feature_names)} is marked {caution.word}: {caution.meaning}."
        for caution in collect_cautions(run_query(analysis, request).effects)
        if caution in PLOT_CAUTIONS
    ]


def _finalize_figure(canvas: Canvas, last_axes: Axes, *, is_new_figure: bool) -> None:
    """Draw the notes below ``last_axes``, and resize a new figure to fit all labels."""
    ax = canvas.ax
    if canvas.notes:
        line_length = max(int(1.7 * get_axes_size(ax)[0] / canvas.small_font_size), 40)
        text = "\n".join(textwrap.fill(escape_control_characters(note), line_length) for note in canvas.notes)
        anchor = "axes fraction" if last_axes.name == "3d" else last_axes.xaxis.label
        placement = {"xycoords": ("axes fraction", anchor), "textcoords": "offset points"}
        ax.annotate(text, (0, 0), (0, -6), va="top", **placement, **canvas.get_text_style(text, small=True))
    if is_new_figure:
        ax.figure.set_size_inches(ax.figure.get_tightbbox().size + 0.1)
