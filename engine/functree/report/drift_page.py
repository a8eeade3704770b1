"""The text summary and HTML page of a drift."""

from collections import Counter
from collections.abc import Iterator

from markupsafe import Markup

from functree.core.names import escape_control_characters
from functree.drift.input_changes import is_input_broken
from functree.drift.results import DriftResult, GroupDrift, OutputDrift
from functree.presentation import labels
from functree.report.charts import build_categorical_axis, build_interval_chart
from functree.report.rendering import render_template
from functree.report.sentences import MAX_NAMED_ITEMS, format_effect_name, format_list, format_name
from functree_common.fields import Json

_MAX_SUMMARIZED_OUTPUTS, _MAX_PLOTTED_FEATURES = 3, 12
_MIN_GROUP_ROWS = 30
"""A smaller group is not reported as the highest or the lowest."""


def build_summary(result: DriftResult) -> list[Markup]:
    """Return the summary sentences of ``result``, starting with the change of the mean."""
    group, sentences = _find_most_drifted_group(result), []
    ranked_outputs = sorted(enumerate(group.outputs), key=lambda pair: -abs(pair[1].change))
    for output_index, output in ranked_outputs[:_MAX_SUMMARIZED_OUTPUTS]:
        prefix = Markup("{}: ").format(format_name(output.name)) if len(ranked_outputs) > 1 else Markup()
        sentences += [
            prefix + item
            for item in (*_describe_group_range(result, output_index), _describe_mean_change(result, group, output))
        ]
    mentioned_features = {
        item.feature for _, output in ranked_outputs for item in output.features[:MAX_NAMED_ITEMS] if item.significant
    }
    sentences += [
        Markup("{}.").format(escape_control_characters(item.text))
        for item in sorted(group.inputs, key=lambda item: not is_input_broken(item))
        if (item.moved and item.feature in mentioned_features)
        or (is_input_broken(item) and item.feature in result.important)
    ][: 2 * MAX_NAMED_ITEMS]
    sentences += _describe_dependence_changes(group)
    if result.violations:
        count_text, first_violation = labels.format_count(len(result.violations), "violation"), result.violations[0]
        sentences.append(
            Markup("Failed: {}. {}").format(count_text, escape_control_characters(first_violation.message))
        )
    elif result.undecided:
        message = escape_control_characters(result.undecided[0].message)
        sentences.append(Markup("Undecided: only the function tree exceeds a limit. {}").format(message))
    elif result.rules.model_dump(exclude_none=True):
        sentences.append(Markup("Passed: every rule holds."))
    return sentences


def render_page(result: DriftResult) -> str:
    """Return the HTML page of the drift ``result``."""
    group = _find_most_drifted_group(result)
    quantity = f"mean {labels.describe_prediction(result.scale, result.units, result.has_calibrator)}"
    figures = [
        (output, _build_group_means_chart(result, index, quantity), _build_feature_changes_chart(output, quantity))
        for index, output in enumerate(group.outputs)
    ]
    return render_template("drift.html", result=result, summary=build_summary(result), group=group, figures=figures)


def _build_group_means_chart(result: DriftResult, output_index: int, quantity: str) -> Json | None:
    """Return the chart of each group's mean and interval, or None if there is one group."""
    if len(result.groups) == 1:
        return None
    outputs = [group.outputs[output_index] for group in result.groups]
    axis = build_categorical_axis(result.split_by or "", (labels.format_level(item.group) for item in result.groups))
    baseline_mean, means = outputs[0].baseline_mean, {"": [item.mean for item in outputs]}
    intervals = [[baseline_mean + bound for bound in item.interval] for item in outputs]
    return build_interval_chart(
        axis, quantity, means, intervals, [baseline_mean], rows=[group.rows for group in result.groups]
    )


def _build_feature_changes_chart(output: OutputDrift, quantity: str) -> Json:
    """Return the chart of the change that each leading feature contributes to ``output``."""
    top_features, other_features = output.features[:_MAX_PLOTTED_FEATURES], output.features[_MAX_PLOTTED_FEATURES:]
    axis = build_categorical_axis("", (feature.feature for feature in top_features))
    changes = [feature.change for feature in top_features]
    intervals = [feature.interval for feature in top_features]
    is_hollow = [not feature.significant for feature in top_features]
    chart = build_interval_chart(axis, f"change in the {quantity}", {"": changes}, intervals, [0], hollow=is_hollow)
    return chart | {"notes": labels.describe_omitted_changes([feature.change for feature in other_features])}


def _find_most_drifted_group(result: DriftResult) -> GroupDrift:
    """Return the group whose mean differs most from the baseline's, preferring significant changes."""
    return max(
        result.groups, key=lambda group: max((output.significant, abs(output.change)) for output in group.outputs)
    )


def _describe_mean_change(result: DriftResult, group: GroupDrift, output: OutputDrift) -> Markup:
    """Return the sentences on how the mean of ``output`` changed in ``group``, and which features contributed."""
    prefix = Markup("The")
    if result.split_by:
        prefix = Markup("Where {} is {}, the").format(
            format_name(result.split_by), format_name(labels.format_level(group.group))
        )
    baseline_text, mean_text = labels.format_distinct_numbers([output.baseline_mean, output.mean])
    if output.significant:
        template = "{} mean {} " + ("rose" if output.change > 0 else "fell") + " from {} to <b>{}</b>."
    else:
        template = "{} mean {} went from {} to {}, which may be chance."
    text = Markup(template).format(
        prefix, labels.describe_prediction(result.scale, result.units, result.has_calibrator), baseline_text, mean_text
    )
    if contributions := [(feature.feature, feature.change) for feature in output.features if feature.significant]:
        return text + Markup(" What moved it most: {}.").format(_format_contributions(contributions))
    return text + " No single feature moved it by more than chance would."


def _describe_group_range(result: DriftResult, output_index: int) -> Iterator[Markup]:
    """Yield a sentence about the groups with the lowest and highest mean, and the features that separate them."""
    groups = [group for group in result.groups if group.rows >= _MIN_GROUP_ROWS]
    if len(groups) < 2:
        return
    lowest_group, *_, highest_group = sorted(groups, key=lambda group: group.outputs[output_index].mean)
    lowest_changes = {item.feature: item.change for item in lowest_group.outputs[output_index].features}
    differences = {
        item.feature: item.change - lowest_changes[item.feature]
        for item in highest_group.outputs[output_index].features
    }
    extreme_groups = lowest_group, highest_group
    means = labels.format_distinct_numbers([group.outputs[output_index].mean for group in extreme_groups])
    names = [format_name(labels.format_level(group.group)) for group in extreme_groups]
    yield Markup("By {}, the mean {} runs from {} for {} to {} for {}. The gap comes from {}.").format(
        format_name(result.split_by or ""),
        labels.describe_prediction(result.scale, result.units, result.has_calibrator),
        *(means[0], names[0], means[1], names[1]),
        _format_contributions(sorted(differences.items(), key=lambda item: -abs(item[1]))),
    )


def _describe_dependence_changes(group: GroupDrift) -> Iterator[Markup]:
    """Yield a sentence about effects that changed because the joint distribution of their features changed."""
    effects = [item for output in group.outputs for item in output.effects if item.dependence]
    feature_sets = list(dict.fromkeys(tuple(item.features) for item in effects))
    if not feature_sets:
        return
    text = Markup(
        "The effect of {} moved although those columns did not, so they go together otherwise, as after a broken join."
    ).format(format_list([format_effect_name(item) for item in feature_sets[:MAX_NAMED_ITEMS]]))
    (top_feature, top_count), (_, second_count) = Counter(name for item in feature_sets for name in item).most_common(2)
    yield text + (Markup(" Look at {} first.").format(format_name(top_feature)) if top_count > second_count else "")


def _format_contributions(changes: list[tuple[str, float]]) -> Markup:
    parts = (
        Markup("{} ({})").format(format_name(feature), labels.format_signed(change)) for feature, change in changes
    )
    return format_list(list(parts)[:MAX_NAMED_ITEMS])
