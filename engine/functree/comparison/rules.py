"""The release gate: the limits that a comparison exceeds, each with a message."""

from collections.abc import Iterable, Iterator, Mapping
from math import hypot
from typing import NamedTuple, get_args

from functree.analysis.evidence.error_bounds import Evidence
from functree.comparison.changes import NEW_EFFECT_MAX_RATIO
from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.names import match_name, quote_text
from functree.schemas.comparisons import (
    Direction,
    EffectChange,
    LimitName,
    LossChange,
    OutputChange,
    RuleLimits,
    RuleName,
    Rules,
    Violation,
)

_RULE_PRECEDENCE = get_args(RuleName)
_MIN_IMPORTANCE, _MIN_RETAINED_FRACTION = 0.05, 0.1
"""The importance from which a feature must be kept, and the fraction of it below which the feature counts as lost."""
_ENTANGLED_CAVEAT = " It may only have moved between correlated features; surrogates fitted on probes can tell."
_SURROGATE_CAVEAT = (
    " That rests on a function tree that only approximates the model. To settle it, give the model as `model` or "
    "`predict`, to `explain` or `load`."
)


class RuleFinding(NamedTuple):
    """An exceeded limit, and whether the excess is larger than the uncertainty.

    A finding that ``is_surrogate_only`` rests on a function tree that approximates the model. It is neither a
    violation nor a pass.
    """

    violation: Violation
    is_certain: bool
    is_surrogate_only: bool = False


def mark_surrogate_only(findings: Iterable[RuleFinding], is_surrogate_only: bool) -> list[RuleFinding]:
    """Return ``findings``, as undecided ones with a caveat if ``is_surrogate_only``."""
    if not is_surrogate_only:
        return list(findings)
    return [
        RuleFinding(
            violation.model_copy(update={"message": violation.message + _SURROGATE_CAVEAT * is_certain}), False, True
        )
        for violation, is_certain, _ in findings
    ]


class Gate:
    """The checker of ``rules``. ``features`` are those of both models, the candidate's last; other
    names are rejected.
    """

    def __init__(self, rules: Rules, features: Iterable[Feature]):
        features_by_name = {name: feature for feature in features for name in (*feature.indicators, feature.name)}
        self.rules = rules
        self._feature_limits = [
            (_resolve_feature(name, features_by_name, "features").name, limits)
            for name, limits in rules.features.items()
        ]
        for name, limits in self._feature_limits:
            if limits.max_change is None and limits.max_new_interaction is None:
                raise InputError(f"rules.features: Give max_change or max_new_interaction for {quote_text(name)}.")
        self.monotone = _resolve_directions(rules.monotone, features_by_name)
        kept_names = [] if isinstance(rules.keep_features, bool) else rules.keep_features
        self._required_names = {_resolve_feature(name, features_by_name, "keep_features").name for name in kept_names}

    @property
    def has_rules(self) -> bool:
        return self.rules.model_dump(exclude_defaults=True) not in ({}, {"keep_features": []})

    def check_changes(self, output: OutputChange, effects: list[EffectChange], remedy: str) -> list[RuleFinding]:
        """Check ``output`` and ``effects`` against the limits. ``remedy`` is appended to the
        message of each uncertain finding.
        """
        findings = [finding for effect in effects for finding in self._check_effect(effect, output)]
        findings += self._check_mean_shift(output)
        findings += self._check_total_difference(output, effects)
        for violation, is_certain, _ in findings:
            if not is_certain:
                violation.message += f" {remedy}"
        return findings

    def check_required_features(
        self, output: str, base: Evidence, candidate: Evidence, threads: int
    ) -> Iterator[RuleFinding]:
        """Yield a `keep_features` finding for each lost feature. It is uncertain for an entangled
        feature, whose effect a surrogate may attribute to another.
        """
        if not self.rules.keep_features:
            return
        base_importances = base.compared.compute_importances(threads=threads)
        candidate_importances = candidate.compared.compute_importances(threads=threads)
        for j, base_importance in base_importances.items():
            name, candidate_importance = base.joint_features[j].name, candidate_importances.get(j, 0.0)
            is_required = name in self._required_names if self._required_names else base_importance >= _MIN_IMPORTANCE
            if is_required and candidate_importance < _MIN_RETAINED_FRACTION * base_importance:
                caveat = _ENTANGLED_CAVEAT * (name in base.entangled | candidate.entangled)
                message = (
                    f"The candidate nearly ignores {quote_text(name)}: its importance was "
                    f"{base_importance:.3g} and is {candidate_importance:.3g}.{caveat}"
                )
                loss_and_limit = (1 - candidate_importance / base_importance, 1 - _MIN_RETAINED_FRACTION)
                yield _build_finding("keep_features", output, [name], *loss_and_limit, message, not caveat)

    def check_loss(self, output: str, loss: LossChange, is_surrogate_only: bool) -> list[RuleFinding]:
        """Check ``loss`` against `max_loss_increase`. A significant increase within the limit gets
        the verdict `tolerated`. If ``is_surrogate_only``, every verdict becomes `undecided`.
        """
        limit, is_worse = self.rules.max_loss_increase or 0.0, loss.verdict == "worse"
        if is_surrogate_only:
            loss.verdict = "undecided"
        elif is_worse and loss.increase <= limit:
            loss.verdict = "tolerated"
        if loss.increase <= limit:
            return []
        low, high = loss.interval
        message = (
            f"The loss rose by {loss.increase:.1%} (95% interval {low:.1%} to {high:.1%}); "
            f"`max_loss_increase` is {100 * limit:g}%."
        )
        if not is_worse:
            message += " The increase is not significant. To settle it, give more rows with outcomes."
        finding = _build_finding("max_loss_increase", output, [], loss.increase, limit, message, is_worse)
        return mark_surrogate_only([finding], is_surrogate_only and is_worse)

    def get_limits(self, features: list[str] | None) -> tuple[float, float]:
        """Return the `max_change` and `max_new_interaction` limits for an effect of ``features``,
        or the lowest of all for None.
        """
        names = [name for name, _ in self._feature_limits] if features is None else features
        return self._find_lowest_limit("max_change", names)[0], self._find_lowest_limit("max_new_interaction", names)[0]

    def _check_total_difference(self, output: OutputChange, effects: list[EffectChange]) -> Iterator[RuleFinding]:
        """Yield a finding if the row-wise difference of ``output`` exceeds `max_difference`."""
        limit, difference = self.rules.max_difference, output.difference
        if limit is not None and difference > limit:
            caveat = _describe_uncertainty(difference - hypot(*(effect.uncertainty for effect in effects)), limit)
            message = (
                f"Row by row, the candidate differs by {difference:.3g} of the base's standard "
                f"deviation; the limit is {limit:g}.{caveat}"
            )
            yield _build_finding("max_difference", output.name, [], difference, limit, message, not caveat)

    def _check_effect(self, effect: EffectChange, output: OutputChange) -> Iterator[RuleFinding]:
        """Yield a finding for each of `max_change` and `max_new_interaction` that ``effect`` exceeds."""
        values_by_rule: dict[LimitName, float] = {"max_change": effect.difference}
        if effect.new and effect.order > 1:
            values_by_rule["max_new_interaction"] = effect.candidate
        for rule, value in values_by_rule.items():
            limit, scope = self._find_lowest_limit(rule, effect.features)
            if value > limit:
                if rule == "max_change":
                    description = _describe_change(effect)
                    caveat = _describe_uncertainty(value - effect.uncertainty, limit)
                else:
                    description = _describe_new_interaction(effect)
                    caveat = _describe_novelty_uncertainty(effect, output, limit)
                message = f"{description}; the limit{scope} is {limit:g}.{caveat}"
                if effect.entangled:
                    message += _ENTANGLED_CAVEAT
                yield _build_finding(rule, effect.output, effect.features, value, limit, message, not caveat)

    def _check_mean_shift(self, output: OutputChange) -> Iterator[RuleFinding]:
        """Yield a finding if the mean prediction of ``output`` moved by more than `max_change`."""
        limit, shift = self.rules.max_change, abs(output.shift)
        if limit is not None and shift > limit:
            verb = "rose" if output.shift > 0 else "fell"
            description = f"The mean prediction {verb} by {shift:.3g} of the base's standard deviation"
            caveat = _describe_uncertainty(shift - output.shift_uncertainty, limit)
            message = f"{description}; the limit is {limit:g}.{caveat}"
            yield _build_finding("max_change", output.name, [], shift, limit, message, not caveat)

    def _find_lowest_limit(self, rule: LimitName, features: list[str]) -> tuple[float, str]:
        """Return the lowest limit of ``rule`` that applies to ``features``, and a phrase that names
        the feature for which it was set.
        """
        scopes: list[tuple[RuleLimits, str]] = [(self.rules, "")]
        scopes += [(limits, f" for {quote_text(name)}") for name, limits in self._feature_limits if name in features]
        limits = ((getattr(scope_limits, rule), scope) for scope_limits, scope in scopes)
        return min((pair for pair in limits if pair[0] is not None), default=(float("inf"), ""))


def collect_violations(findings: Iterable[RuleFinding], *, certain: bool, name_classes: bool) -> list[Violation]:
    """Return the violations in ``findings`` whose certainty equals ``certain``, sorted by rule and
    then by descending value.
    """
    violations = [violation for violation, is_certain, _ in findings if is_certain == certain]
    if name_classes:
        for violation in (item for item in violations if item.rule != "max_loss_increase"):
            violation.message = f"For the class {quote_text(violation.output)}: {violation.message}"
    return sorted(violations, key=lambda item: (_RULE_PRECEDENCE.index(item.rule), -item.value))


def _resolve_feature(name: str, features_by_name: Mapping[str, Feature], field: str) -> Feature:
    """Return the feature called ``name``. An indicator column resolves to its one-hot feature."""
    try:
        return features_by_name[match_name(name, features_by_name, "feature")]
    except InputError as error:
        raise InputError(f"rules.{field}: {error}") from None


def _resolve_directions(
    monotone_rules: Mapping[str, Direction], features_by_name: Mapping[str, Feature]
) -> dict[str, Direction]:
    """Validate ``monotone_rules`` and key them by resolved feature name."""
    directions: dict[str, Direction] = {}
    for name, direction in monotone_rules.items():
        feature = _resolve_feature(name, features_by_name, "monotone")
        if not feature.ordered and any(isinstance(level, str) for level in feature.levels):
            raise InputError(
                f"rules.monotone: The levels of {quote_text(feature.name)} have no order. The rule "
                "takes numbers, dates, times, booleans and ordered categories."
            )
        if directions.setdefault(feature.name, direction) != direction:
            raise InputError(f"rules.monotone: {quote_text(feature.name)} is given both directions.")
    return directions


def _describe_uncertainty(lower_bound: float, limit: float) -> str:
    """Return a caveat if ``lower_bound`` is within ``limit``, and otherwise an empty string."""
    return "" if lower_bound > limit else f" The true value may be as low as {max(lower_bound, 0):.3g}."


def _describe_novelty_uncertainty(effect: EffectChange, output: OutputChange, limit: float) -> str:
    """Return a caveat if ``effect`` may not be new or may be within ``limit``, and otherwise an empty string."""
    lower_bound = effect.candidate_interval[0] if effect.candidate_interval else effect.candidate
    base_upper_bound = effect.base_interval[1] if effect.base_interval else effect.base
    is_uncertain = effect.base_interval or effect.candidate_interval
    may_exist_in_base = base_upper_bound >= NEW_EFFECT_MAX_RATIO * lower_bound * min(output.spread, 1.0)
    if lower_bound > limit and is_uncertain and may_exist_in_base:
        return f" The base may have as much as {base_upper_bound:.3g}, and the candidate only {lower_bound:.3g}."
    return _describe_uncertainty(lower_bound, limit)


def _build_finding(
    rule: RuleName, output: str, features: list[str], value: float, limit: float, message: str, is_certain: bool
) -> RuleFinding:
    violation = Violation(rule=rule, output=output, features=features, value=value, limit=limit, message=message)
    return RuleFinding(violation, is_certain)


def _format_effect_label(effect: EffectChange) -> str:
    names = " × ".join(map(quote_text, effect.features))
    return f"The interaction {names}" if effect.order > 1 else f"The main effect of {names}"


def _describe_change(effect: EffectChange) -> str:
    strengths = f"its strength was {effect.base:.3g} and is {effect.candidate:.3g}"
    if abs(effect.candidate - effect.base) < effect.difference / 2:
        strengths += ", so the change is in its shape, sign or scale"
    size = f"{effect.difference:.3g} of the base's standard deviation"
    return f"{_format_effect_label(effect)} changed by {size} ({strengths})"


def _describe_new_interaction(effect: EffectChange) -> str:
    base_text = f"only {effect.base:.3g}" if effect.base else "none"
    strength = f"a strength of {effect.candidate:.3g}"
    return f"{_format_effect_label(effect)} is new, with {strength} (the base has {base_text})"
