"""The text summary of a comparison. Sentences are HTML; ``striptags`` returns their plain text."""

from typing import Literal

from markupsafe import Markup

from functree.presentation import labels
from functree.report.sentences import (
    MAX_NAMED_ITEMS,
    MIN_NOTABLE_STRENGTH,
    format_effect_with_size,
    format_name,
    format_truncated_list,
)
from functree.schemas.comparisons import ComparisonResult, EffectChange, OutputChange

_MIN_NEW_INTERACTION_STRENGTH = 0.05
"""Two fits to the same process often differ by interactions weaker than this."""

_REFERENCE_DESCRIPTIONS = {"base": "the base", "candidate": "the candidate", "dataset": "the given data"}
_BASIS_DESCRIPTIONS = {
    "exact": "exact, from the model’s own trees or coefficients",
    "measured": "from a surrogate that was checked by calls to the model",
    "surrogate": "from a surrogate, and include its error",
}


def describe_verdict(result: ComparisonResult) -> str:
    """Return one sentence that states whether ``result`` passed the gate."""
    undecided_text = labels.format_count(len(result.undecided), "undecided change")
    if result.passed is False:
        failure_text = f"Failed: {labels.format_count(len(result.violations), 'violation')} of the rules"
        return f"{failure_text}, and {undecided_text}." if result.undecided else f"{failure_text}."
    if not describe_rules(result):
        return "No rules were set, so nothing was checked."
    if result.passed is None:
        return f"No verdict, with {undecided_text}: a surrogate exceeds a limit, and the model may not."
    if result.undecided:
        return f"Passed, with {undecided_text}: no rule is broken beyond doubt."
    return "Passed: every rule holds."


def describe_rules(result: ComparisonResult) -> list[Markup]:
    """Return a sentence for each rule that ``result`` was checked against."""
    rules, history_text = result.rules, labels.format_count(len(result.history), "earlier retrain")
    global_rules = (
        ("Nothing may change far more than in {}.", history_text if result.history else None),
        ("The whole model may differ by {:g} at most.", rules.max_difference),
        ("The loss may rise by {:.1%} at most.", rules.max_loss_increase or None),
        ("The loss may not rise significantly.", rules.max_loss_increase == 0 or None),
        ("Features that mattered must still be used.", rules.keep_features or None),
    )
    scopes = [
        (Markup(""), rules),
        *((" of " + format_name(feature), scope_limits) for feature, scope_limits in rules.features.items()),
    ]
    sentences = [
        Markup(template).format(scope, limit)
        for scope, scope_limits in scopes
        for template, limit in (
            ("No effect{} may change by more than {:g}.", scope_limits.max_change),
            ("No new interaction{} may be stronger than {:g}.", scope_limits.max_new_interaction),
        )
        if limit is not None
    ]
    sentences += [Markup(template).format(value) for template, value in global_rules if value is not None]
    return sentences + [
        Markup("In no row may the candidate {} as {} rises.").format(
            "fall" if direction == "increasing" else "rise", format_name(feature)
        )
        for feature, direction in rules.monotone.items()
    ]


def describe_methodology(result: ComparisonResult) -> str:
    """Describe the rows and the bases on which the models were measured, and the resulting uncertainty."""
    rows_text = (
        f"Both models were measured on the same {labels.format_count(result.rows, 'row')}, those "
        f"of {_REFERENCE_DESCRIPTIONS[result.reference]}, so a change of population is not taken "
        "for a change of model."
    )
    base_basis, candidate_basis = _BASIS_DESCRIPTIONS[result.base_basis], _BASIS_DESCRIPTIONS[result.candidate_basis]
    basis_text = f"The figures of both are {base_basis}."
    if base_basis != candidate_basis:
        basis_text = f"The base’s figures are {base_basis}, and the candidate’s are {candidate_basis}."
    if result.base_basis == result.candidate_basis == "exact":
        return f"{rows_text} {basis_text}"
    if any(effect.uncertainty for effect in result.effects):
        caveat = "Part of a difference may be error, its uncertainty; only the rest can break a rule."
    else:
        caveat = "Small differences and weak new effects also arise between two fits of one model."
    return f"{rows_text} {basis_text} {caveat}"


def describe_loss_change(result: ComparisonResult) -> Markup:
    """Describe whether the candidate is better, and which changes helped or hurt. The result is
    empty without outcomes.
    """
    if (loss := result.loss) is None:
        return Markup()
    prefix = f"The candidate is <b>{loss.verdict}</b>"
    if loss.verdict == "undecided":
        prefix = "It is <b>undecided</b> which is better"
    elif loss.verdict == "tolerated":
        limit = result.rules.max_loss_increase
        prefix = f"The candidate’s loss is higher, but <b>within the limit</b> of {limit:.1%}"
    text = Markup(prefix + ": on {} the loss changes by {:+.1%} (95% interval {:+.1%} to {:+.1%}).").format(
        labels.format_count(loss.rows, "row"), loss.increase, *loss.interval
    )
    for verdict, verb in (("better", "helped"), ("worse", "hurt")):
        if matching_effects := [effect for effect in result.effects if effect.verdict == verdict]:
            text += Markup(" Changes that {}: {}.").format(verb, _format_effect_list(matching_effects, "difference"))
    return text


def describe_output_change(result: ComparisonResult, output: OutputChange) -> Markup:
    """Describe the total change of ``output``, its largest components, and any new interactions."""
    effects = [effect for effect in result.effects if effect.output == output.name]
    text = Markup(
        "Row by row, the candidate differs from the base by <b>{:.2f}</b> of the base’s standard "
        "deviation, apart from a shift of {} in the mean."
    ).format(output.difference, labels.format_number(round(output.shift, 2)))
    significant_changes = [
        effect for effect in effects if effect.difference - effect.uncertainty >= MIN_NOTABLE_STRENGTH
    ]
    if largest_changes := significant_changes[:MAX_NAMED_ITEMS]:
        text += Markup(" What changed most: {}.").format(_format_effect_list(largest_changes, "difference"))
    elif any(effect.difference >= MIN_NOTABLE_STRENGTH for effect in effects):
        text += f" No single effect changed by {MIN_NOTABLE_STRENGTH} or more beyond its uncertainty."
    else:
        text += f" No single effect changed by {MIN_NOTABLE_STRENGTH} or more."
    if new_interactions := [
        effect
        for effect in significant_changes
        if effect.new and effect.order > 1 and effect.candidate >= _MIN_NEW_INTERACTION_STRENGTH
    ]:
        template = " New interactions of strength {} or more: {}."
        text += Markup(template).format(
            _MIN_NEW_INTERACTION_STRENGTH, _format_effect_list(new_interactions, "candidate")
        )
    return text


def _format_effect_list(effects: list[EffectChange], attribute: Literal["difference", "candidate"]) -> Markup:
    return format_truncated_list([format_effect_with_size(effect, getattr(effect, attribute)) for effect in effects])
