"""The text summary of a report. Sentences are HTML; ``striptags`` returns their plain text."""

from collections.abc import Iterable, Sequence

from markupsafe import Markup, escape

from functree.core.names import escape_control_characters
from functree.presentation import labels
from functree.schemas.comparisons import EffectChange
from functree.schemas.effects import Effect
from functree.schemas.reports import OutputReport, Report

MIN_NOTABLE_STRENGTH = 0.02
"""A weaker effect accounts for less than 0.04% of the variance and is not mentioned."""

MAX_NAMED_ITEMS = 3
_LEADING_EFFECT_COUNT = 10
_MAX_UNBROKEN_NAME_LENGTH = 24


def format_name(text: str) -> Markup:
    """Format the user-supplied name ``text`` as HTML, isolated from the surrounding text direction."""
    escaped = escape(escape_control_characters(text))
    if len(text) > _MAX_UNBROKEN_NAME_LENGTH:
        escaped = escaped.replace("_", Markup("_<wbr>"))
    return Markup("<bdi>{}</bdi>").format(escaped)


def format_effect_name(features: Sequence[str]) -> Markup:
    return Markup(" × ").join(map(format_name, labels.format_factors(features)))


def format_truncated_list(items: Sequence[Markup]) -> Markup:
    """Join the first ``MAX_NAMED_ITEMS`` of ``items``, followed by the count of the rest."""
    overflow = [Markup("{} more").format(len(items) - MAX_NAMED_ITEMS)] if len(items) > MAX_NAMED_ITEMS else []
    return format_list([*items[:MAX_NAMED_ITEMS], *overflow])


def format_list(items: Sequence[Markup]) -> Markup:
    """Join ``items`` as ``a``, ``a and b``, or ``a, b and c``."""
    return Markup(" and ").join(filter(None, [Markup(", ").join(items[:-1]), *items[-1:]]))


def describe_quantity(report: Report, output: OutputReport) -> Markup:
    """Return the name of the quantity on which the effects of ``output`` are additive."""
    if (quantity := report.describe_quantity(output.name)) == report.outcome != "prediction":
        return format_name(quantity)
    return Markup("<span dir=auto>the {}</span>").format(escape_control_characters(quantity))


def sort_stable_first(effects: Iterable[Effect]) -> list[Effect]:
    return sorted(effects, key=lambda effect: effect.unstable)


def should_prefer_groups(output: OutputReport) -> bool:
    """Return whether ``output`` has notable group effects while some leading single-feature effects are entangled."""
    leading_effects = _select_notable_effects(output.effects)[:_LEADING_EFFECT_COUNT]
    return bool(_select_notable_effects(output.group_effects)) and any(effect.entangled for effect in leading_effects)


def describe_top_features(output: OutputReport) -> Markup:
    """Describe the most important features by total strength, or the strongest groups if those are preferred."""
    notable_effects = _select_notable_effects(output.effects)
    unstable_features = {feature for effect in output.effects if effect.unstable for feature in effect.features}
    unstable_features -= {feature for effect in notable_effects for feature in effect.features}
    importances = {
        statistic.feature: statistic.importance
        for statistic in output.feature_statistics
        if statistic.feature not in unstable_features
    }
    measure_name, effects = "total strength", output.effects
    if should_prefer_groups(output) and (
        main_effects := [effect for effect in _select_notable_effects(output.group_effects) if effect.order == 1]
    ):
        importances = {effect.features[0]: effect.strength for effect in main_effects}
        measure_name, effects = "strength", main_effects
    notable_features = [feature for feature, importance in importances.items() if importance >= MIN_NOTABLE_STRENGTH]
    top_features = notable_features[: MAX_NAMED_ITEMS + 1]
    if not top_features:
        if any(effect.strength >= MIN_NOTABLE_STRENGTH for effect in output.effects):
            return Markup("No feature has an effect that another sample is likely to show.")
        return Markup("No feature has an effect of note: the fit is a constant, or nearly one.")
    first_text = Markup("{} ({} {:.2f})").format(
        format_name(top_features[0]), measure_name, importances[top_features[0]]
    )
    other_texts = [
        Markup("{} ({:.2f})").format(format_name(feature), importances[feature]) for feature in top_features[1:]
    ]
    template = "{} matters most{}."
    if measure_name == "strength":
        template = "With correlated features taken together, {} has the strongest main effect{}."
    sentence = Markup(template).format(
        first_text, Markup(", followed by {}").format(format_list(other_texts)) if other_texts else ""
    )
    entangled_names = {effect.features[0] for effect in effects if effect.order == 1 and effect.entangled}
    if uncertain_names := [format_name(feature) for feature in top_features if feature in entangled_names]:
        caveat = " The credit given to {} is uncertain: it may belong to correlated features."
        sentence += Markup(caveat).format(format_list(uncertain_names))
    return sentence


def describe_interactions(report: Report, output: OutputReport) -> Markup:
    """Describe the strongest stable interactions of ``output``, with their caveats."""
    if report.options.max_order == 1 and report.basis != "exact":
        return Markup("The fit was not allowed any interaction, so it says nothing about them.")
    feature_interactions, group_interactions = (
        [effect for effect in _select_notable_effects(effects) if effect.order > 1]
        for effects in (output.effects, output.group_effects if should_prefer_groups(output) else [])
    )
    notable_effects = group_interactions or feature_interactions
    if top_effects := notable_effects[:MAX_NAMED_ITEMS]:
        parts = [
            _describe_strongest_interactions(top_effects),
            *_iter_caveats(top_effects),
            *_describe_higher_order_effect(top_effects, notable_effects),
        ]
        if feature_interactions and feature_interactions[0].features not in [effect.features for effect in top_effects]:
            strongest_text = format_effect_with_size(feature_interactions[0], feature_interactions[0].strength)
            parts.append(Markup("Among single features, the strongest is {}.").format(strongest_text))
    else:
        parts = [_describe_no_interaction(report, output)]
    if (report.options.max_order is not None or report.options.forbid) and report.basis != "exact":
        parts.append(Markup("The fit’s options ruled some interactions out."))
    return Markup(" ").join(parts)


def _select_notable_effects(effects: Iterable[Effect]) -> list[Effect]:
    return [effect for effect in effects if effect.strength >= MIN_NOTABLE_STRENGTH and not effect.unstable]


def _describe_no_interaction(report: Report, output: OutputReport) -> Markup:
    """Return the sentence for an ``output`` without a notable, stable interaction."""
    if any(effect.order > 1 and effect.strength >= MIN_NOTABLE_STRENGTH for effect in output.effects):
        template = "Every interaction of strength {} or more is unstable, so none is claimed."
    elif any(statistic.interaction_strength >= 5 * MIN_NOTABLE_STRENGTH for statistic in output.feature_statistics):
        template = (
            "No interaction of up to four features reaches strength {}, but weaker ones or ones of "
            "higher order add up; a search can go higher."
        )
    elif report.basis == "exact":
        template = "The model has no interaction of strength {} or more."
    elif output.is_measured:
        template = "No interaction that was measured has strength {} or more."
    else:
        template = "The tree has no interaction of strength {} or more."
    return Markup(template).format(MIN_NOTABLE_STRENGTH)


def format_effect_with_size(effect: Effect | EffectChange, size: float) -> Markup:
    """Format the name of ``effect`` with ``size``, which is its strength or its change."""
    caution = ", entangled" if effect.entangled else ""
    return Markup("{} ({:.2f}{})").format(format_effect_name(effect.features), size, caution)


def _describe_strongest_interactions(top_effects: Sequence[Effect]) -> Markup:
    """Return the sentences that name ``top_effects`` with their strengths."""
    strongest, *other_effects = top_effects
    strength_text = f"{strongest.strength:.2f}"
    if strongest.basis == "measured" and strongest.interval:
        strength_text += ", between {:.2f} and {:.2f}".format(*strongest.interval)
    sentence = Markup("The strongest interaction is {} (strength {}): the effect of each depends on the {}.").format(
        format_effect_name(strongest.features), strength_text, "others" if strongest.order > 2 else "other"
    )
    other_texts = [
        Markup("{} ({:.2f})").format(format_effect_name(effect.features), effect.strength) for effect in other_effects
    ]
    if other_texts:
        verb = "comes" if len(other_effects) == 1 else "come"
        sentence += Markup(" Next {} {}.").format(verb, format_list(other_texts))
    return sentence


def _iter_caveats(top_effects: Sequence[Effect]) -> Iterable[Markup]:
    """Yield a caveat for the ``top_effects`` that are entangled or qualified by a higher-order effect."""
    entangled_names = [format_effect_name(effect.features) for effect in top_effects if effect.entangled]
    if entangled_names:
        subject = format_list(entangled_names)
        if len(entangled_names) == len(top_effects):
            subject = Markup("each of these" if len(top_effects) > 1 else "it")
        caveat = "Some or all of {} may belong to correlated features instead."
        yield Markup(caveat).format(subject)
    for effect in [effect for effect in top_effects if effect.qualified_by][:1]:
        extra_features = [
            format_name(feature) for feature in effect.qualified_by or () if feature not in effect.features
        ]
        yield Markup("{} is an average: it changes with {}.").format(
            format_effect_name(effect.features), format_list(extra_features)
        )


def _describe_higher_order_effect(
    mentioned_effects: Sequence[Effect], notable_effects: Sequence[Effect]
) -> Iterable[Markup]:
    """Yield a sentence about the strongest effect above order 2, if it is unmentioned and at least
    half as strong as the leading one.
    """
    effect = next((effect for effect in notable_effects if effect.order > 2), None)
    if effect and effect not in mentioned_effects and 2 * effect.strength >= mentioned_effects[0].strength:
        yield Markup("Beyond pairs, the strongest is {}.").format(format_effect_with_size(effect, effect.strength))
