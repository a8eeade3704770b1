"""Evaluation of drift rules, with a message for each violation."""

from collections.abc import Iterator
from typing import Any

from functree.core.features import format_level
from functree.core.names import quote_text
from functree.drift.results import Change, DriftOptions, DriftViolation, GroupDrift, OutputDrift
from functree.schemas.inputs import InputChange


def iter_violations(
    options: DriftOptions, group: GroupDrift, limited_features: set[str], faults: dict[str, str], scale_sds: list[float]
) -> Iterator[DriftViolation]:
    """Yield the violations of ``options.rules`` and the broken inputs in ``group``.

    ``max_distance`` applies to ``limited_features``. ``faults`` describes the broken inputs.
    ``scale_sds`` has each output's standard deviation on the report's scale.
    """
    rules, group_label = options.rules, "missing" if group.group is None else quote_text(format_level(group.group))
    prefix = f"Where {quote_text(options.split_by)} is {group_label}: " if options.split_by else ""

    def build_violation(message: str, output: str | None = None, **fields: Any) -> DriftViolation:
        return DriftViolation(**fields, group=group.group, output=output, message=prefix + message)

    def build_input_violation(rule: str, change: InputChange, limit: float | None, detail: str) -> DriftViolation:
        message = f"{change.text}. {detail}"
        return build_violation(message, rule=rule, features=[change.feature], value=change.distance, limit=limit)

    for change in group.inputs:
        if fault := faults.get(change.feature):
            yield build_input_violation("broken_input", change, None, f"The model uses it, and it is {fault}.")
    causes = {change.feature: f" {change.text}." for change in group.inputs if change.moved}
    change_limit, distance_limit = rules.max_change, rules.max_distance
    for output, sd in zip(group.outputs, scale_sds, strict=True):
        output_suffix = f" for {quote_text(output.name)}" * (len(group.outputs) > 1)
        for features, item, unit in _iter_changes(output, sd):
            relative_change = abs(item.change) / (unit or 1.0)
            if change_limit is not None and item.significant and relative_change > change_limit:
                verbs = ("raised", "lowered") if features else ("rose", "fell")
                verb, names = verbs[item.change < 0], " × ".join(map(quote_text, features))
                subject = f"{names} {verb} the mean{output_suffix}" if names else f"The mean{output_suffix} {verb}"
                message = (
                    f"{subject} by {relative_change:.3g} standard deviations of the predictions; "
                    f"the limit is {change_limit:g}.{''.join(causes.get(name, '') for name in features)}"
                )
                yield build_violation(
                    message,
                    output.name,
                    rule="max_change",
                    features=features,
                    value=relative_change,
                    limit=change_limit,
                )
    for change in (item for item in group.inputs if item.moved and item.feature in limited_features):
        if distance_limit is not None and change.distance > distance_limit:
            detail = f"That is a distance of {change.distance:.3g}; the limit is {distance_limit:g}."
            yield build_input_violation("max_distance", change, distance_limit, detail)


def _iter_changes(output: OutputDrift, scale_sd: float) -> Iterator[tuple[list[str], Change, float]]:
    """Yield the features, change and unit of each checked change in ``output``.

    An interaction is included only if no feature's own change accounts for it.
    """
    yield from (([change.feature], change, output.baseline_sd) for change in output.features)
    yield from ((change.features, change, scale_sd) for change in output.effects if change.dependence)
    yield [], output, output.baseline_sd
