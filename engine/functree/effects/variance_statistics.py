"""Standard deviations of a sum of products: in total, per node and per feature."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from functree.core.arrays import Floats
from functree.effects.polynomials import Polynomials, Summands, TermBatch, iter_term_batches
from functree.effects.terms import Terms
from functree.schemas.reports import FeatureStatistics

_RELATIVE_TOLERANCE = 1e-12
"""A deviation below this fraction of the magnitude of its inputs is treated as zero."""


class TermDeviations(NamedTuple):
    """Standard deviations over the reference rows. Up to ``zero_tolerance`` is rounding error."""

    total: float
    per_term: Floats
    zero_tolerance: float

    def normalize_deviations(self, deviations: Floats) -> Floats:
        """Divide ``deviations`` by ``total``. Return 0 for rounding error or if ``total`` is 0."""
        if not self.total:
            return np.zeros_like(deviations)
        return np.where(deviations > self.zero_tolerance, deviations / self.total, 0.0)


_deviation_cache: WeakKeyDictionary[Terms, TermDeviations] = WeakKeyDictionary()


def get_term_deviations(terms: Terms, *, threads: int = 1) -> TermDeviations:
    """Return the deviations of each of ``terms`` and of their sum, cached per ``terms``."""
    if terms not in _deviation_cache:
        _deviation_cache[terms] = _compute_term_deviations(terms, threads)
    return _deviation_cache[terms]


def compute_node_influences(terms: Terms) -> Floats:
    """Return the standard deviation of each node's path product, divided by that of the tree."""
    deviations = get_term_deviations(terms)
    return deviations.normalize_deviations(deviations.per_term)


def compute_feature_statistics(terms: Terms, names: Sequence[str], *, threads: int = 1) -> list[FeatureStatistics]:
    """Return the statistics of each feature that F uses, relative to sd(F), most important first.

    With PD(-j) averaging out feature j, ``importance`` is the deviation of F - PD(-j), the sum of
    all effects that involve j. ``interaction_strength`` is H_j, the deviation of F - PD(j) -
    PD(-j), which excludes the main effect. ``by_order[k - 1]`` is R_jk, the summed influence of the
    nodes of order k that involve j. It describes this tree rather than the function, and overstates
    where nodes cancel.
    """
    used_features = np.array(sorted({j for term in terms.terms for j in term.features}), np.intp)
    summands = (
        summand
        for batch in iter_term_batches(terms)
        for summand in _iter_feature_summands(batch._replace(features=used_features.searchsorted(batch.features)))
    )
    deviations = Polynomials(terms, 2 * len(used_features), summands).compute_deviations(threads)
    relative_deviations = get_term_deviations(terms, threads=threads).normalize_deviations(deviations)
    importances, interactions = relative_deviations[::2].tolist(), relative_deviations[1::2].tolist()
    by_order = _sum_influences_by_order(terms)
    return [
        FeatureStatistics(
            feature=names[used_features[n]],
            importance=importances[n],
            interaction_strength=interactions[n],
            by_order=by_order[used_features[n]].tolist(),
        )
        for n in np.argsort(-relative_deviations[::2], kind="stable")
    ]


def _compute_term_deviations(terms: Terms, threads: int) -> TermDeviations:
    """Compute the standard deviation of each of ``terms`` and of their sum, and the rounding tolerance."""
    term_count = len(terms.terms)
    summands = []
    for batch in iter_term_batches(terms):
        product = np.column_stack([np.zeros(len(batch.term_indexes)), batch.weights[:, -1]])
        summands.append(Summands(batch.term_indexes, batch.factor_indexes, product))
        summands.append(Summands(np.full_like(batch.term_indexes, term_count), batch.factor_indexes, product))
    deviations = Polynomials(terms, term_count + 1, summands).compute_deviations(threads)
    magnitude = deviations[:-1].sum() + sum(abs(term.get_marginal_weight(())) for term in terms.terms)
    total, tolerance = float(deviations[-1]), _RELATIVE_TOLERANCE * float(magnitude)
    return TermDeviations(total if total > tolerance else 0.0, deviations[:-1], tolerance)


def _iter_feature_summands(batch: TermBatch) -> Iterator[Summands]:
    """Yield summands such that polynomial 2j is F - PD(-j), and 2j + 1 is that minus PD(j)."""
    coefficient, zero = batch.weights[:, -1], np.zeros(len(batch.term_indexes))
    for bit in range(batch.factor_indexes.shape[1]):
        target = 2 * batch.features[:, bit]
        factor_indexes = np.roll(batch.factor_indexes, -bit, axis=1)
        centered = np.column_stack([-coefficient * batch.means[:, 1 << bit], coefficient])
        main_effect = np.column_stack([zero, batch.weights[:, 1 << bit]])
        yield Summands(target, factor_indexes, centered)
        yield Summands(target + 1, factor_indexes, centered)
        yield Summands(target + 1, factor_indexes[:, :1], -main_effect)


def _sum_influences_by_order(terms: Terms) -> dict[int, Floats]:
    """Return, for each feature, the summed influence of the nodes of each order that involve it."""
    max_order = max((len(term.factors) for term in terms.terms), default=0)
    totals: dict[int, Floats] = {}
    for term, influence in zip(terms.terms, compute_node_influences(terms), strict=True):
        for feature in term.features:
            totals.setdefault(feature, np.zeros(max_order))[len(term.factors) - 1] += influence
    return totals
