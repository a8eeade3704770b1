"""The change of one output, and of each of its effects, between two models."""

from collections.abc import Iterator
from math import hypot

from functree.analysis.evidence.error_bounds import EffectSize, Evidence
from functree.comparison.screening import LimitLookup, screen_changed_effects
from functree.core.tree import MAX_PATH_FEATURES
from functree.effects import Effects, FeatureSet
from functree.schemas.comparisons import EffectChange, OutputChange
from functree_common.progress import enter_progress_span

NEW_EFFECT_MAX_RATIO = 0.5
"""An effect is new if its size in the base is below this fraction of its size in the candidate."""


def compute_output_change(
    output_name: str, base: Evidence, candidate: Evidence, difference_effects: Effects
) -> OutputChange:
    """Compute the overall change of ``output_name``. ``difference_effects`` is the candidate minus the base."""
    unit = _get_normalizer(base, candidate, difference_effects)
    (base_mean, base_margin), (candidate_mean, candidate_margin) = base.mean_correction, candidate.mean_correction
    shift = difference_effects.mean + candidate_mean - base_mean
    return OutputChange(
        name=output_name,
        difference=difference_effects.sd / unit,
        shift=shift / unit if abs(shift) > difference_effects.zero_tolerance else 0.0,
        shift_uncertainty=hypot(base_margin, candidate_margin) / unit,
        spread=candidate.sd / unit,
    )


def iter_effect_changes(
    output_name: str,
    base: Evidence,
    candidate: Evidence,
    difference_effects: Effects,
    limits: LimitLookup,
    threads: int,
) -> Iterator[EffectChange]:
    """Yield the change of each effect, of every order. It is measured on ``difference_effects``,
    because subtracting strengths would miss a change of shape, sign or scale.
    """
    with enter_progress_span(0.0, 0.3):
        screened_sets = screen_changed_effects(base, candidate, limits, threads)
        screened_sets = screened_sets or difference_effects.list_candidates(MAX_PATH_FEATURES, threads=threads)
    feature_sets = list(dict.fromkeys([*screened_sets, *base.additional_sets, *candidate.additional_sets]))
    with enter_progress_span(0.3, 0.95):
        difference_sds = difference_effects.compute_deviations(feature_sets, threads=threads).tolist()
    unit = _get_normalizer(base, candidate, difference_effects)
    paired_sizes = candidate.estimate_paired_differences(base, difference_effects)
    size_pairs = _iter_effect_sizes(base, candidate, feature_sets, difference_effects)
    for features, difference_sd, (base_size, candidate_size) in zip(
        feature_sets, difference_sds, size_pairs, strict=True
    ):
        if not (difference_sd or base_size.deviation or candidate_size.deviation):
            continue
        paired_size = paired_sizes.get(features)
        difference, lower_bound = _estimate_difference(difference_sd, base_size, candidate_size, paired_size)
        if paired_size is not None:
            # The base's effect can be as large as the candidate's minus the difference.
            base_size = base_size._replace(high=max(base_size.high, candidate_size.low - paired_size.high))
        base_strength = _to_strength(base_size.deviation, base)
        candidate_strength = _to_strength(candidate_size.deviation, candidate)
        yield EffectChange(
            output=output_name,
            features=[base.joint_features[j].name for j in features],
            order=len(features),
            base=base_strength,
            candidate=candidate_strength,
            difference=difference / unit,
            uncertainty=(difference - lower_bound) / unit,
            base_interval=_to_strength_interval(base_size, base),
            candidate_interval=_to_strength_interval(candidate_size, candidate),
            # The strength alone could double because another effect disappeared.
            new=base_strength < NEW_EFFECT_MAX_RATIO * candidate_strength
            and base_size.deviation < NEW_EFFECT_MAX_RATIO * candidate_size.deviation,
        )


def _iter_effect_sizes(
    base: Evidence, candidate: Evidence, feature_sets: list[FeatureSet], difference_effects: Effects
) -> Iterator[tuple[EffectSize, EffectSize]]:
    """Return the size of each of ``feature_sets`` in the base and in the candidate."""
    sides = base, candidate
    sds = [
        dict(zip(feature_sets, side.compared.compute_deviations(feature_sets).tolist(), strict=True)) for side in sides
    ]
    sizes = [side.estimate_sizes(side_sds, difference_effects) for side, side_sds in zip(sides, sds, strict=True)]

    def get_size(index: int, features: FeatureSet) -> EffectSize:
        size, other_size = sizes[index].get(features), sizes[1 - index].get(features)
        max_undetected = other_size.max_undetected if other_size else 0.0
        return size or sides[index].estimate_fallback_size(features, sds[index][features], max_undetected)

    return ((get_size(0, features), get_size(1, features)) for features in feature_sets)


def _estimate_difference(
    difference_sd: float, base_size: EffectSize, candidate_size: EffectSize, paired_size: EffectSize | None
) -> tuple[float, float]:
    """Return the estimate of an effect's difference, and its lower bound.

    Without a direct measurement in ``paired_size``, the bound is the component along the
    surrogates' difference, or the change in size.
    """
    if paired_size is not None:
        return paired_size.deviation, paired_size.low
    margin = hypot(base_size.margin, candidate_size.margin)
    projected_bound = difference_sd + candidate_size.correction - base_size.correction - margin
    lower_bound = max(projected_bound, candidate_size.low - base_size.high, base_size.low - candidate_size.high, 0.0)
    return max(difference_sd, abs(candidate_size.deviation - base_size.deviation), lower_bound), lower_bound


def _get_normalizer(base: Evidence, candidate: Evidence, difference_effects: Effects) -> float:
    """Return the unit of differences: the base's standard deviation, with fallbacks for constant models."""
    return base.sd or candidate.sd or abs(difference_effects.mean) or 1.0


def _to_strength(deviation: float, side: Evidence) -> float:
    return deviation / side.sd if side.sd else 0.0


def _to_strength_interval(size: EffectSize, side: Evidence) -> tuple[float, float] | None:
    bounds = _to_strength(size.low, side), _to_strength(size.high, side)
    return bounds if size.low < size.high else None
