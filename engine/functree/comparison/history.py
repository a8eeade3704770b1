"""The `history` rule: whether a retrain changes more than the earlier accepted retrains did.

Each change is compared with the largest earlier change of its kind, both for the same feature and
for any feature. The latter matters because a column that was constant for months, such as the year,
may start to vary as the others do.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from math import exp, log
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.comparison.retrains import Retrain
from functree.comparison.rules import RuleFinding, mark_surrogate_only
from functree.core.errors import Notice
from functree.core.names import quote_text
from functree.drift.input_changes import NOTABLE_CHANGE, compute_distance
from functree.schemas.comparisons import Violation
from functree_common.progress import iter_with_progress

MIN_RETRAINS = 4
"""With fewer retrains than this in the history, every limit is widened."""
_WIDENING_PER_RETRAIN = 0.25
"""The relative widening of the limits for each retrain short of ``MIN_RETRAINS``."""
_DOMINANT_VALUE_SHARE = 0.9
"""If one value has more than this share of the rows, the column's effect depends on rare events."""
_MIN_RETAINED_FRACTION, _MIN_IMPORTANCE, _MAX_MINOR_IMPORTANCE = 0.1, 0.02, 0.1


class _Change(NamedTuple):
    features: tuple[str, ...]
    value: float
    limit: float
    message: str
    output: str = ""


def build_history_notices(retrain_count: int) -> list[Notice]:
    """Return a `short_history` notice if ``retrain_count`` is below ``MIN_RETRAINS``."""
    message = (
        f"The history shows {retrain_count} retrain(s), and the gate needs {MIN_RETRAINS} to know "
        f"what is usual. Its limits are {_compute_limit_factor(retrain_count):g} times as wide, so "
        "it finds only large faults, and may still fail a valid retrain."
    )
    return [Notice("short_history", message)] if 0 < retrain_count < MIN_RETRAINS else []


def check_history(versions: Sequence[Analysis], current: Retrain, threads: int) -> list[RuleFinding]:
    """Return the findings of ``current``, causes before their consequences. ``versions`` ends with the base."""
    history, findings = [Retrain(*pair) for pair in pairwise(versions)], []
    limit_factor, reported_features = _compute_limit_factor(len(history)), set[str]()
    input_groups = (
        _iter_missing_rate_changes(current, history, limit_factor),
        _iter_distribution_changes(current, history, limit_factor),
        _iter_scale_changes(current, history, limit_factor),
    )
    model_groups = (
        _iter_importance_gains(current, history, limit_factor),
        _iter_importance_losses(current, versions, limit_factor),
        _iter_effect_changes(current, history, limit_factor, threads),
        _iter_prediction_changes(current, history, limit_factor),
    )
    has_imitation = current.old.is_imitation or current.new.is_imitation
    for changes in iter_with_progress((*input_groups, *model_groups)):
        for change in sorted(changes, key=lambda change: -change.value / change.limit):
            if change.value > change.limit and reported_features.isdisjoint(change.features):
                reported_features.update(change.features)
                finding = RuleFinding(_to_violation(change, next(iter(current.old.model.trees))), True)
                findings += mark_surrogate_only([finding], has_imitation and changes in model_groups)
    return findings


def _to_violation(change: _Change, first_output: str) -> Violation:
    """Convert ``change`` to a violation of the rule `history`. Its output defaults to ``first_output``."""
    return Violation(
        rule="history",
        output=change.output or first_output,
        features=list(change.features),
        value=change.value,
        limit=change.limit,
        message=f"For the class {quote_text(change.output)}: " * bool(change.output) + change.message,
    )


def _compute_limit_factor(retrain_count: int) -> float:
    return 1 + _WIDENING_PER_RETRAIN * max(MIN_RETRAINS - retrain_count, 0)


def _compute_maxima[Key](mappings: Iterable[Mapping[Key, float]]) -> tuple[dict[Key, float], float]:
    """Return the maximum over ``mappings`` for each key, and the overall maximum."""
    maxima: dict[Key, float] = {}
    for key, value in (item for values in mappings for item in values.items()):
        maxima[key] = max(maxima.get(key, 0.0), value)
    return maxima, max(maxima.values(), default=0.0)


def _iter_missing_rate_changes(current: Retrain, history: list[Retrain], limit_factor: float) -> Iterator[_Change]:
    """Yield a change for each input whose missing rate increased."""

    def compute_rate_changes(retrain: Retrain) -> dict[str, float]:
        return {name: abs(change.missing - change.baseline_missing) for name, change in retrain.input_changes.items()}

    max_by_key, _ = _compute_maxima(map(compute_rate_changes, history))
    for name, rate_change in compute_rate_changes(current).items():
        if (change := current.input_changes[name]).moved and change.missing > change.baseline_missing:
            limit = min(limit_factor * (1.5 * max_by_key.get(name, 0.0) + NOTABLE_CHANGE), 0.99)
            yield _Change((name,), rate_change, limit, f"{change.text}. Its source may have gone blank.")


def _iter_distribution_changes(current: Retrain, history: list[Retrain], limit_factor: float) -> Iterator[_Change]:
    """Yield a change for each input whose distribution distance exceeds its limit."""
    max_by_key, overall_max = _compute_maxima(
        {name: change.distance for name, change in retrain.input_changes.items()} for retrain in history
    )
    limits = {}
    for name, change in current.input_changes.items():
        max_distance = max_by_key.get(name, overall_max)
        limit = limit_factor * max(1.5 * (max_distance + 0.05), min(1.3 * overall_max, 0.6))
        limit = min(limit, 0.75 + max_distance / 4)
        if change.moved and change.distance > limit and _varies_in_base(current, name):
            limits[name] = limit
    for name, limit in limits.items():
        change, swapped_name = current.input_changes[name], _find_swapped_feature(current, name, limits)
        cause = "Its unit, coding or source may have changed."
        message = (
            f"{change.text}. That is a distance of {change.distance:.2f}, and earlier retrains had "
            f"at most {max_by_key.get(name, overall_max):.2f}. "
        )
        cause = f"It looks swapped with {quote_text(swapped_name)}." if swapped_name else cause
        yield _Change((name,), change.distance, limit, message + cause)


def _varies_in_base(current: Retrain, name: str) -> bool:
    return len(np.unique(current.get_values(name)[1].codes)) > 1


def _find_swapped_feature(current: Retrain, name: str, changed_names: Iterable[str]) -> str | None:
    """Return the numeric feature among ``changed_names`` whose distribution appears swapped with
    that of ``name``, or None. ``changed_names`` includes ``name``.
    """
    numeric_features = {feature.name: feature for feature in current.features if feature.type == "numeric"}
    if name not in numeric_features:
        return None

    def compute_cross_distance(new_name: str, old_name: str) -> float:
        new_values = current.get_values(new_name)[0].sample_non_missing()
        old_values = current.get_values(old_name)[1].sample_non_missing()
        return compute_distance(numeric_features[name], new_values, old_values)[0]

    distances = {
        other_name: max(compute_cross_distance(name, other_name), compute_cross_distance(other_name, name))
        for other_name in [item for item in changed_names if item in numeric_features][:20]
    }
    closest_name = min(distances, key=distances.__getitem__)
    return closest_name if distances[closest_name] < current.input_changes[name].distance / 2 else None


def _iter_scale_changes(current: Retrain, history: list[Retrain], limit_factor: float) -> Iterator[_Change]:
    """Yield the scale change of each numeric feature. For a column of mostly zeros, a change of
    unit gives only a small distance.
    """
    max_by_key, overall_max = _compute_maxima(
        {name: abs(log(scale_factor)) for name, scale_factor in retrain.scale_factors.items()} for retrain in history
    )
    for name, factor in current.scale_factors.items():
        limit = exp(limit_factor * max(2 * max_by_key.get(name, 1.0), 1.5 * overall_max, log(2)))
        message = f"The values of {quote_text(name)} are {factor:.3g} times what they were. Its unit may have changed."
        yield _Change((name,), max(factor, 1 / factor), limit, message)


def _depends_on_rare_events(current: Retrain, name: str) -> bool:
    """Return whether one value of ``name`` dominates the base's rows or the candidate's rows."""
    columns = current.get_values(name) if name in current.input_changes else ()
    counts = (np.unique(item.codes, return_counts=True)[1] for item in columns)
    return any(item.max() > _DOMINANT_VALUE_SHARE * item.sum() for item in counts)


def _iter_importance_gains(current: Retrain, history: list[Retrain], limit_factor: float) -> Iterator[_Change]:
    """Yield the importance gain of each feature that was minor in all earlier versions."""
    _, overall_max = _compute_maxima(retrain.importance_gains for retrain in history)
    importances = current.new.get_importances()
    past_importances = _compute_maxima(retrain.old.get_importances() for retrain in (*history, current))[0]
    for name, importance in importances.items():
        if past_importances.get(name, 0.0) > _MAX_MINOR_IMPORTANCE:
            # An important feature more likely replaced a lost one than leaked the outcome.
            continue
        limit = 0.75 if _depends_on_rare_events(current, name) else limit_factor * min(0.25 + 1.5 * overall_max, 0.5)
        message = (
            f"The candidate relies on {quote_text(name)}, with an importance of {importance:.2f} "
            f"where earlier versions had at most {past_importances.get(name, 0.0):.2f}. It may "
            "leak the outcome."
        )
        yield _Change((name,), importance - past_importances.get(name, 0.0), limit, message)


def _iter_importance_losses(current: Retrain, versions: Sequence[Analysis], limit_factor: float) -> Iterator[_Change]:
    """Yield the importance loss of each feature that was always important. A substitute often
    changes more, but the lost feature is the cause.
    """
    importances, past_importances = current.new.get_importances(), [version.get_importances() for version in versions]
    for name in past_importances[-1]:
        past_values = [values[name] for values in past_importances if name in values]
        min_importance, importance = min(past_values), importances.get(name, 0.0)
        if min_importance >= max(_MIN_IMPORTANCE, max(past_values) / 10) and not _depends_on_rare_events(current, name):
            message = (
                f"The candidate nearly ignores {quote_text(name)}: its importance is "
                f"{importance:.2g}, and was always {min_importance:.2g} or more. It may have been "
                "blank, absent or in another unit in training."
            )
            limit = min_importance * (1 - _MIN_RETAINED_FRACTION / limit_factor)
            yield _Change((name,), min_importance - importance, limit, message)


def _iter_effect_changes(
    current: Retrain, history: list[Retrain], limit_factor: float, threads: int
) -> Iterator[_Change]:
    """Yield the change of each leading effect, in size or in shape."""
    effects = list(dict.fromkeys(current.iter_leading_effects()))
    retrains = iter_with_progress([*history, current])
    *past_changes, changes = (retrain.compute_effect_changes(effects, threads) for retrain in retrains)
    max_by_key, overall_max = _compute_maxima(item.sizes for item in past_changes)
    for (output, names), size in changes.sizes.items():
        past_max = max_by_key.get((output, names), overall_max)
        limit = limit_factor * max(2 * past_max + 0.05, 1.5 * overall_max, 0.1)
        if any(_depends_on_rare_events(current, name) for name in names):
            limit = max(limit, 0.75)
        elif (shape_change := changes.shapes.get((output, names))) is not None:
            # Seasonality may rescale an effect, which hides the loss of its stable shape.
            max_shape_change = max(item.shapes.get((output, names), np.inf) for item in past_changes)
            if shape_change / (shape_limit := limit_factor * (2 * max_shape_change + 0.15)) > size / limit:
                size, past_max, limit = shape_change, max_shape_change, shape_limit
        message = (
            f"The effect of {' × '.join(map(quote_text, names))} changed by {size:.2f}, and in "
            f"earlier retrains by at most {past_max:.2f}. It may have been shifted, recoded or "
            "swapped in training."
        )
        yield _Change(names, size, limit, message, output)


def _iter_prediction_changes(current: Retrain, history: list[Retrain], limit_factor: float) -> Iterator[_Change]:
    """Yield the change in the mean and standard deviation of each output."""
    _, overall_max = _compute_maxima(retrain.prediction_changes for retrain in history)
    for output, change in current.prediction_changes.items():
        sides = zip((current.new, current.old), current.output_names[output][::-1], strict=True)
        new_effects, old_effects = (side.explainer.get_effects(name) for side, name in sides)
        message = (
            f"The predictions have a mean of {new_effects.mean:.3g} and a standard deviation of "
            f"{new_effects.sd:.3g}, and had {old_effects.mean:.3g} and {old_effects.sd:.3g}. The "
            "outcome's unit or definition may have changed."
        )
        yield _Change((), change, limit_factor * (1 + 3 * overall_max), message, output)
