"""The text summary and HTML page of an evaluation."""

from collections.abc import Iterator, Sequence
from typing import Any

from markupsafe import Markup

from functree.evaluation.metrics import LOSS_NAMES, Observed
from functree.evaluation.outcomes import MIN_ROWS
from functree.evaluation.results import EvaluationResult, OutputEvaluation
from functree.evaluation.slopes import JudgedEffect, Slope
from functree.presentation import labels
from functree.report.charts import build_categorical_axis, build_interval_chart
from functree.report.rendering import render_template
from functree.report.sentences import format_effect_name, format_name, format_truncated_list
from functree_common.fields import Json

_METRIC_NAMES = {
    "auc": "AUC",
    "brier": "Brier score",
    "log_loss": "log loss",
    "rmse": "RMSE",
    "r2": "R²",
    "accuracy": "accuracy",
}
_MAX_SUMMARIZED_OUTPUTS = 4
_MAX_PLOTTED_EFFECTS, _MAX_PLOTTED_FEATURES = 20, 9
_CAVEATS = {
    "training_rows": "These may be training rows, which flatter a model and prove no effect.",
    "surrogate_judged": "These figures are of the function tree that imitates the model.",
}


def build_summary(result: EvaluationResult) -> list[Markup]:
    """Return the summary sentences of ``result``: caveats, and then the verdict for each output."""
    sentences = [Markup(_CAVEATS[item.code]) for item in result.warnings if item.code in _CAVEATS]
    for output in result.outputs[:_MAX_SUMMARIZED_OUTPUTS]:
        prefix = Markup("{}: ").format(format_name(output.name)) if len(result.outputs) > 1 else Markup()
        sentences += [prefix + item for item in _iter_output_sentences(output, result.split_by)]
    return sentences


def render_page(result: EvaluationResult) -> str:
    """Return the HTML page of the evaluation ``result``."""
    sections = [
        {
            "output": output,
            "slopes": _build_slopes_chart(output.effects[:_MAX_PLOTTED_EFFECTS]),
            "calibration": _build_observed_chart("prediction", output.calibration),
            "along": {
                name: _build_observed_chart(name, bins)
                for name, bins in list(output.along.items())[:_MAX_PLOTTED_FEATURES]
            },
        }
        for output in result.outputs
    ]
    return render_template(
        "evaluation.html",
        result=result,
        summary=build_summary(result),
        sections=sections,
        describe_verdict=_describe_slope_verdict,
        metric_names=_METRIC_NAMES,
    )


def _build_slopes_chart(effects: list[JudgedEffect]) -> Json | None:
    """Return the chart of the slopes of ``effects``, or None if none has an interval."""
    effects = [effect for effect in effects if effect.interval]
    if not effects:
        return None
    axis = build_categorical_axis("", (labels.format_effect_name(effect.features) for effect in effects))
    slopes = [effect.slope or 0.0 for effect in effects]
    intervals = [effect.interval or () for effect in effects]
    is_hollow = [not effect.confirmed for effect in effects]
    chart = build_interval_chart(axis, "slope", {"": slopes}, intervals, (0, 1), hollow=is_hollow)
    return chart | {"notes": ["A filled dot is confirmed, and a hollow one is not."]}


def _build_observed_chart(name: str, bins: Sequence[Any]) -> Json | None:
    """Build a chart of observed and predicted means over ``bins``. Bins without labels are bins of the prediction."""
    if not bins:
        return None
    predicted = [value_bin.predicted for value_bin in bins]
    has_labels = hasattr(bins[0], "label")
    names = [value_bin.label for value_bin in bins] if has_labels else labels.format_distinct_numbers(predicted)
    series = {"observed": [value_bin.observed for value_bin in bins], "predicted": predicted}
    intervals, row_counts = [value_bin.interval for value_bin in bins], [value_bin.rows for value_bin in bins]
    return build_interval_chart(build_categorical_axis(name, names), "mean", series, intervals, rows=row_counts)


def _describe_slope_verdict(slope: Slope) -> str:
    if slope.confirmed:
        return "confirmed, but overstated" if slope.overstated else "confirmed"
    if slope.overstated:
        return "overstated"
    return "may stand in for others" if getattr(slope, "stands_in", False) else "undecided"


def _iter_output_sentences(output: OutputEvaluation, split_by: str | None) -> Iterator[Markup]:
    """Yield the summary of ``output``: confirmed effects, metrics, the worst segment and the range over groups."""
    interactions = [effect for effect in output.effects if len(effect.features) > 1]
    main_effects = [effect for effect in output.effects if len(effect.features) == 1]
    yield from _describe_confirmed_effects(interactions, "interaction")
    yield from _describe_confirmed_effects(main_effects, "main effect")
    is_rmse = output.loss_name == LOSS_NAMES["squared"] and "rmse" in output.metrics
    loss, loss_name = ("rmse", "RMSE") if is_rmse else ("loss", output.loss_name)
    metric_texts = [f"{loss_name} is {labels.format_number(output.metrics[loss])}"]
    metric_texts += [
        f"{_METRIC_NAMES[metric]} is {output.metrics[metric]:.3f}"
        for metric in ("auc", "r2")
        if metric in output.metrics
    ]
    yield Markup("On {} the {}. {}.").format(
        labels.format_count(output.rows, "row"), " and the ".join(metric_texts), _describe_means(output).capitalize()
    )
    if output.segments:
        worst_segment = output.segments[0]
        conditions_text = Markup(" and ").join(format_name(condition.text) for condition in worst_segment.conditions)
        template = Markup("The model is most wrong where {} ({} of the rows): {}.")
        yield template.format(
            conditions_text, labels.format_percent(worst_segment.share), _describe_means(worst_segment)
        )
    else:
        yield Markup("No plain segment was found in which the model is clearly off.")
    if len(groups := [group for group in output.groups if group.rows >= MIN_ROWS]) > 1:
        best_group, *_, worst_group = sorted(groups, key=lambda group: group.metrics["loss"])
        extremes = [
            (labels.format_number(group.metrics[loss]), format_name(labels.format_level(group.group)))
            for group in (best_group, worst_group)
        ]
        template = Markup("By {}, the {} runs from {} for {} to {} for {}.")
        yield template.format(format_name(split_by or ""), loss_name, *extremes[0], *extremes[1])


def _describe_confirmed_effects(effects: list[JudgedEffect], kind: str) -> Iterator[Markup]:
    """Yield a sentence on how many of ``effects`` the outcomes confirm, and which are overstated."""
    if not effects:
        return
    confirmed = [effect for effect in effects if effect.confirmed]
    text = Markup("The outcomes bear out <b>{}</b> of the {}").format(
        len(confirmed) or "none", labels.format_count(len(effects), f"leading {kind}")
    )
    text += Markup(": {}.").format(_format_effect_list(confirmed)) if confirmed else Markup(".")
    if overstated := [effect for effect in effects if effect.overstated]:
        text += Markup(" The model overstates {}.").format(_format_effect_list(overstated))
    if undecided_count := sum(not (effect.confirmed or effect.overstated) for effect in effects):
        text += f" These rows cannot decide on {undecided_count}."
    yield text


def _format_effect_list(effects: list[JudgedEffect]) -> Markup:
    return format_truncated_list([format_effect_name(effect.features) for effect in effects])


def _describe_means(means: Observed) -> str:
    predicted, observed = labels.format_distinct_numbers([means.predicted, means.observed])
    return f"it predicts {predicted} on average, where the outcomes average {observed}"
