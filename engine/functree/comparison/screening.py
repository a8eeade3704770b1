"""Screening of the effects of two tree ensembles for exact measurement.

The leading feature sets of both are first estimated on a sample of the rows. Those that are large,
changed most or approach a limit are then measured.
"""

from collections.abc import Callable
from itertools import chain, compress, zip_longest

import numpy as np

from functree.analysis.evidence.error_bounds import Evidence
from functree.core.tree import MAX_PATH_FEATURES
from functree.effects import FeatureSet
from functree.effects.ensemble_effects import select_within_budget
from functree.effects.pure_effects import expand_subsets

LimitLookup = Callable[[list[str] | None], tuple[float, float]]
"""Maps features to the limits on their effect's change and on its strength. None gives the lowest limits."""

_MAX_ESTIMATED_SETS, _MAX_MEASURED_SETS = 300, 70
_UNDERESTIMATE_FACTOR = 0.6
"""An estimate may be as low as this fraction of the true value."""


def screen_changed_effects(
    base: Evidence, candidate: Evidence, get_limits: LimitLookup, threads: int
) -> list[FeatureSet] | None:
    """Return the feature sets to measure exactly, or None if a skipped set might matter and the
    full search is required.
    """
    base_effects, candidate_effects = base.compared, candidate.compared
    main_effects: list[FeatureSet] = [(j,) for j in sorted({*base_effects.features, *candidate_effects.features})]
    if 2 ** len(main_effects) <= _MAX_MEASURED_SETS or not (base_effects.sd and candidate_effects.sd):
        return None
    if base_effects.screen is None or candidate_effects.screen is None:
        return None
    screens, orders = (base_effects.screen, candidate_effects.screen), range(2, MAX_PATH_FEATURES + 1)
    screened_sets = (screen.iter_feature_sets(orders) for screen in screens)
    ranked_sets = chain.from_iterable(zip_longest(base.reported_sets, candidate.reported_sets, *screened_sets))
    interactions = (feature_set for feature_set in ranked_sets if feature_set and len(feature_set) > 1)
    feature_sets = list(dict.fromkeys(select_within_budget(interactions, main_effects, _MAX_ESTIMATED_SETS)))
    all_sets = expand_subsets([*main_effects, *feature_sets])
    if (set_count := len(all_sets) - len(main_effects)) <= _MAX_MEASURED_SETS:
        return all_sets
    samples = zip(*(item.evaluation_rows for item in screens), strict=True)
    rows, weights = (np.concatenate(item)[::2] for item in samples)
    base_values, candidate_values = (
        side.sketch.compute_dividends(feature_sets, base_effects.reference.x[rows], threads=threads)
        for side in (base_effects, candidate_effects)
    )
    base_sd, candidate_sd = base_effects.sd, candidate_effects.sd
    base_strengths, candidate_strengths, changes = (
        np.sqrt(np.diag(np.cov(values, aweights=weights, ddof=0)))
        for values in (
            base_values / base_sd,
            candidate_values / candidate_sd,
            (candidate_values - base_values) / base_sd,
        )
    )
    sizes = np.array([np.maximum(base_strengths, candidate_strengths * candidate_sd / base_sd), candidate_strengths])
    last_quarter = sizes[:, -len(feature_sets) // 4 :]
    unscreened_bounds = np.quantile(last_quarter, 0.9, axis=1) * (set_count >= _MAX_ESTIMATED_SETS)
    may_exceed_limit = (unscreened_bounds > _UNDERESTIMATE_FACTOR * np.array(get_limits(None))).any()
    if may_exceed_limit or 0 < changes.max() < unscreened_bounds[0]:
        return None
    set_limits = np.array([get_limits([base.joint_features[j].name for j in columns]) for columns in feature_sets])
    is_near_limit = (np.column_stack([changes, candidate_strengths]) >= _UNDERESTIMATE_FACTOR * set_limits).any(axis=1)
    ranking = np.argsort(-np.maximum(2 * changes, np.maximum(base_strengths, candidate_strengths)), kind="stable")
    leading_sets = select_within_budget((feature_sets[index] for index in ranking), main_effects, _MAX_MEASURED_SETS)
    return expand_subsets([*main_effects, *leading_sets, *compress(feature_sets, is_near_limit)])
