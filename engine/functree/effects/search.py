"""The exhaustive search for effects, and the check of the leading ones by partial association."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from functree.core.model import Reference
from functree.effects.association import Association
from functree.effects.pure_effects import build_pure_effects
from functree.effects.terms import FeatureSet, Terms
from functree.effects.variance_statistics import get_term_deviations
from functree.runtime.threads import parallel_map
from functree.schemas.effects import Method
from functree_common.progress import get_progress_callback

REPORTED_ORDER = 4
"""The default maximum order of listed effects."""

_MAX_PA_EFFECTS = 20
_MAX_PA_ROWS = 3000
_MIN_PA_DIFFERENCE = 0.02
_MIN_DIFFERENCE_TO_STRENGTH = 0.25
_MIN_DIFFERENCE_TO_NOISE = 3.0


def compute_strengths(
    terms: Terms, max_order: int = REPORTED_ORDER, method: Method = "pd", *, threads: int = 1
) -> dict[FeatureSet, float]:
    """Return S(s) = sd(I(s)) / sd(F) for every set s of up to ``max_order``, strongest first.

    Effects within rounding error of zero are omitted. Strengths are not variance shares: with
    correlated features effects overlap, so their squares need not sum to 1, and one may exceed 1.
    """
    total_sd = get_term_deviations(terms, threads=threads).total
    deviations = compute_effect_deviations(terms, max_order, method, threads) if total_sd else {}
    return {features: deviation / total_sd for features, deviation in deviations.items()}


def compute_effect_deviations(
    terms: Terms, max_order: int, method: Method = "pd", threads: int = 1
) -> dict[FeatureSet, float]:
    """Return sd(I(s)) in outcome units, largest first, omitting rounding error."""
    sets, effects = build_pure_effects(terms, range(1, max_order + 1))
    if method == "pd":
        deviations = effects.compute_deviations(threads)
    else:
        deviations, progress = np.empty(len(sets)), get_progress_callback()
        for n, deviation in enumerate(parallel_map(Association(terms).compute_deviation, sets, threads)):
            deviations[n] = deviation
            progress((n + 1) / len(sets))
    tolerance = get_term_deviations(terms, threads=threads).zero_tolerance
    return {sets[n]: float(deviations[n]) for n in np.argsort(-deviations, kind="stable") if deviations[n] > tolerance}


def find_pa_disagreements(terms: Terms, strengths: Mapping[FeatureSet, float]) -> set[FeatureSet]:
    """Return the leading effects in ``strengths`` whose PA differs from their PD.

    The difference is the strength of PA minus PD, so it also detects a change of shape. It must
    exceed an absolute threshold, a fraction of the effect's strength, and the sampling error.
    """
    leading = [s for s in islice(strengths, _MAX_PA_EFFECTS) if strengths[s] >= _MIN_PA_DIFFERENCE]
    interaction_terms = tuple(term for term in terms.terms if len(term.factors) > 1)
    association = Association(replace(terms, terms=interaction_terms, reference=_subsample_reference(terms.reference)))
    total_sd = get_term_deviations(terms).total

    def has_disagreement(features: FeatureSet) -> bool:
        difference, noise = association.compute_pd_difference(features)
        threshold = max(_MIN_PA_DIFFERENCE, _MIN_DIFFERENCE_TO_STRENGTH * strengths[features]) * total_sd
        return difference > max(threshold, _MIN_DIFFERENCE_TO_NOISE * noise)

    return set(filter(has_disagreement, leading))


def _subsample_reference(reference: Reference) -> Reference:
    rows = np.sort(np.random.default_rng(0).permutation(len(reference.x))[:_MAX_PA_ROWS])
    return Reference(reference.x[rows], reference.weights[rows])
