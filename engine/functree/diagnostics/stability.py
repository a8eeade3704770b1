"""Stability of a function tree's effects across refits on other rows."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial, reduce
from itertools import compress
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Bools, Floats
from functree.core.model import Reference
from functree.core.refits import Refits
from functree.effects import Effects, FeatureSet
from functree.effects.pure_effects import build_pure_effects
from functree.effects.terms import Terms
from functree.effects.tree_effects import TreeEffects
from functree.fitting.problem import MEMBER_SHARE, Fit
from functree.preprocessing.reference import sample_rows

_MAX_SAMPLE_ROWS = 1500
"""Ratios of effects are insensitive to the rows, so a sample of this size suffices."""
_NOTABLE_STRENGTH = 0.02
_MIN_RETAINED_SHARE = 1 / 3
_MIN_GROUPED_SLOPE = 0.15
"""A low threshold, because a fit that counts evidence by groups strongly shrinks slowly varying effects."""
_MAIN_EFFECT_Z_SCORE, _INTERACTION_Z_SCORE = 2.0, 2.5
"""Interactions are selected from more candidates, so their threshold is higher."""
_JACKKNIFE_INFLATION = math.sqrt(MEMBER_SHARE / (1 - MEMBER_SHARE))
"""Members share most of their rows, so they vary less than independent samples, as in a jackknife."""


class Variation(NamedTuple):
    """The fields of an ``Effect`` that are computed from refits."""

    interval: tuple[float, float] | None = None
    shape_error: float | None = None
    unstable: bool = False


class RefitSimilarity(NamedTuple):
    """Refitted effects relative to the reported ones, with a row per tree and a column per effect.

    ``sd_ratios`` are their standard deviations divided by that of the reported effect. ``slopes``
    are their regression slopes on it: 1 for the same effect, and 0 for one that is absent or
    uncorrelated.
    """

    sd_ratios: Floats
    slopes: Floats


class RefitTerms:
    """The terms of each refitted tree, precomputed on a sample of the reference rows."""

    def __init__(self, refits: Refits, full_reference: Reference, max_rows: int = _MAX_SAMPLE_ROWS) -> None:
        rows = sample_rows(len(full_reference.x), max_rows)
        self.refits = refits
        self.reference = Reference(np.asfortranarray(full_reference.x[rows]), full_reference.weights[rows])
        self.terms = [Terms.from_tree(tree, self.reference) for tree in refits.trees]


def collect_refits(fit: Fit, reference: Reference) -> Refits:
    """Return the members of ``fit``, sorted by distance from their average."""
    x = reference.x[sample_rows(len(reference.x), _MAX_SAMPLE_ROWS)]
    values = np.array([tree.predict(x) for tree in fit.members])
    order = np.argsort(np.abs(values - values.mean(axis=0)).mean(axis=1), kind="stable")
    members = tuple(fit.members[index] for index in order)
    return Refits(members, _JACKKNIFE_INFLATION, fit.averaged)


def compute_variations(
    effects: Effects,
    strengths: Mapping[FeatureSet, float],
    refit_terms: RefitTerms,
    entangled: Collection[int] = (),
) -> dict[FeatureSet, Variation]:
    """Return the interval, shape error and stability of each effect in ``strengths``.

    The refits are evaluated with the same feature groups as ``effects``. Only a function tree has
    refits, so the result is empty for any other model.
    """
    if not strengths or effects.tree is None:
        return {}
    (sd_ratios, slopes), refits = compute_refit_similarity(effects, strengths, refit_terms), refit_terms.refits
    member_count, strength_values = len(refits.members), np.array(list(strengths.values()))
    clustered_features = {j for column, j in enumerate(effects.feature_of) if column in refits.clustered}
    unstable: Bools = np.array([clustered_features.issuperset(features) for features in strengths])
    unstable &= (slopes[member_count:] < _MIN_GROUPED_SLOPE).any(axis=0)
    if member_count == 1:
        return {s: Variation(unstable=bool(is_unstable)) for s, is_unstable in zip(strengths, unstable, strict=True)}
    sd_ratios, slopes = sd_ratios[:member_count], slopes[:member_count]
    unstable |= _is_within_noise(list(strengths), slopes, refits.inflation, set(entangled))
    low, high = strength_values * sd_ratios.min(axis=0, initial=1), strength_values * sd_ratios.max(axis=0, initial=1)
    errors = strength_values * np.sqrt(np.maximum(sd_ratios**2 - 2 * slopes + 1, 0).mean(axis=0))
    intervals = zip(low.tolist(), high.tolist(), strict=True)
    fields = map(Variation, intervals, errors.tolist(), unstable.tolist(), strict=True)
    return dict(zip(strengths, fields, strict=True))


def compute_refit_similarity(
    effects: Effects, strengths: Mapping[FeatureSet, float], refit_terms: RefitTerms
) -> RefitSimilarity:
    """Compare each effect in ``strengths`` with its counterpart in each refitted tree.

    An effect that is too rare to appear in the row sample is compared on all reference rows.
    """
    sets, strength_values, full_reference = list(strengths), np.array(list(strengths.values())), effects.reference
    variances, moments = _compute_moments(effects, sets, refit_terms)
    min_variances = (_MIN_RETAINED_SHARE * strength_values * effects.sd) ** 2
    is_undersampled = (strength_values >= _NOTABLE_STRENGTH) & (variances < min_variances)
    if is_undersampled.any() and len(refit_terms.reference.x) < len(full_reference.x):
        rare_sets = list(compress(sets, is_undersampled))
        full_terms = RefitTerms(refit_terms.refits, full_reference, len(full_reference.x))
        variances[is_undersampled], moments[..., is_undersampled] = _compute_moments(effects, rare_sets, full_terms)
    is_nonzero = variances > effects.zero_tolerance**2
    ratios = np.divide(moments, variances, np.zeros_like(moments), where=is_nonzero)
    return RefitSimilarity(np.sqrt(ratios[:, 0]), ratios[:, 1])


def _compute_moments(effects: Effects, sets: Sequence[FeatureSet], refit_terms: RefitTerms) -> tuple[Floats, Floats]:
    """Return the reported effects' variances, and each tree's variances and covariances with them."""
    assert effects.tree is not None
    tree, refits = effects.tree, refit_terms.refits

    def build_evaluator(terms: Terms) -> Callable[[], Floats]:
        return _build_evaluator(TreeEffects(tree, terms, effects.groups).terms, sets)

    evaluators = list(map(build_evaluator, refit_terms.terms))
    reported_evaluators = evaluators[: len(refits.members)]
    if not refits.averaged:
        reported_evaluators = [build_evaluator(Terms.from_tree(tree, refit_terms.reference))]
    reported = reduce(np.add, (evaluate() for evaluate in reported_evaluators)) / len(reported_evaluators)
    compute_covariances = partial(np.einsum, "sr,sr->s")
    refit_values = (evaluate() for evaluate in evaluators)
    moments = [[compute_covariances(values, values), compute_covariances(values, reported)] for values in refit_values]
    return compute_covariances(reported, reported), np.array(moments)


def _build_evaluator(terms: Terms, sets: Sequence[FeatureSet]) -> Callable[[], Floats]:
    """Return a function that evaluates the pure effects of ``terms``, with a row for each set.

    Rows are scaled so that their dot products are covariances. The matrix is large, so it is
    computed on demand and not cached.
    """
    available_sets, polynomials = build_pure_effects(terms, range(1, max(map(len, sets)) + 1))
    x, shares = terms.reference.x, terms.shares
    positions = {features: n for n, features in enumerate(available_sets)}
    indexes = [positions.get(features, -1) for features in sets]

    def evaluate_effects() -> Floats:
        values: Floats = np.vstack([polynomials.evaluate(x), np.zeros(len(x))])[indexes]
        values -= (values @ shares)[:, None]
        values *= np.sqrt(shares)
        return values

    return evaluate_effects


def _is_within_noise(sets: Sequence[FeatureSet], slopes: Floats, inflation: float, entangled: set[int]) -> Bools:
    """Return for each set whether its mean slope is too small, absolutely or in standard errors.

    The size of an ``entangled`` effect varies for another reason, so it only has to be present in
    every member.
    """
    z_scores = np.array([_INTERACTION_Z_SCORE if len(s) > 1 else _MAIN_EFFECT_Z_SCORE for s in sets])
    standard_errors = inflation * slopes.std(axis=0, ddof=1)
    is_noise: Bools = slopes.mean(axis=0) < np.maximum(z_scores * standard_errors, _MIN_RETAINED_SHARE)
    is_noise &= [entangled.isdisjoint(s) for s in sets] | (slopes.min(axis=0) < _MIN_RETAINED_SHARE)
    return is_noise
