"""Bounds on the error of an analysis relative to its model, for each kind of evidence.

In a comparison, let e be one side's error in an effect, and d the observed difference of the sides.
The true difference is d + e(candidate) - e(base). Its norm is at least its component along d, so
that component minus its margin is a lower bound on the change.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.features import Feature
from functree.core.refits import Refits
from functree.core.tree import MAX_PATH_FEATURES
from functree.diagnostics.stability import RefitTerms, compute_variations
from functree.effects import Effects, FeatureSet
from functree.schemas.reports import Fidelity

MARGIN_STANDARD_ERRORS = 2.0
"""The width of a margin, in standard errors."""
_UNMEASURED_SHARE = 0.25
"""The approximate maximum fraction of a fit's total error that falls on one effect."""
_PARAMETERS_PER_NODE = 10

Features = Sequence[Feature]


class EffectSize(NamedTuple):
    """The size of one side's effect, in outcome units.

    ``low`` and ``high`` bound its standard deviation. ``correction`` is the component of the side's
    error along the difference, with uncertainty ``margin``. ``max_undetected`` is how much of the
    effect a surrogate of the other side could miss if its model had the same effect.
    """

    deviation: float
    low: float
    high: float
    correction: float = 0.0
    margin: float = 0.0
    max_undetected: float = 0.0


def build_effect_size(deviation: float, margin: float) -> EffectSize:
    """Return an ``EffectSize`` of ``deviation`` plus or minus ``margin``."""
    return EffectSize(deviation, max(deviation - margin, 0.0), deviation + margin, 0.0, margin, margin)


class Evidence:
    """The base error model, which assumes no error. It applies to a surrogate whose error is
    unknown.

    ``compared`` is one output on the comparison's rows and ``joint_features``. ``native`` is the
    same output on the side's own rows and features.
    """

    remedy: str | None = None

    def __init__(self, analysis: Analysis, output: str, compared: Effects, joint_features: Features):
        self.analysis, self.output, self.compared, self.joint_features = analysis, output, compared, joint_features
        self.native = analysis.explainer.get_effects(output)
        columns = {feature.name: j for j, feature in enumerate(joint_features)}
        self._joint_columns = [columns.get(side_feature.name) for side_feature in analysis.model.features]

    @property
    def entangled(self) -> set[str]:
        """The features whose effects this side may have attributed to other features."""
        return self.analysis.findings.entangled_features

    @property
    def sd(self) -> float:
        return self.compared.sd

    @property
    def mean_correction(self) -> tuple[float, float]:
        """The correction to the observed mean, and its margin."""
        return 0.0, 0.0

    @property
    def additional_sets(self) -> Iterable[FeatureSet]:
        """The feature sets with an effect that the fitted function may lack."""
        return ()

    @property
    def reported_sets(self) -> Iterable[FeatureSet]:
        """The feature sets of the reported effects, strongest first."""
        return self._map_to_joint_columns(self.analysis.get_reported_strengths(self.output))

    def estimate_sizes(self, observed: Mapping[FeatureSet, float], difference: Effects) -> dict[FeatureSet, EffectSize]:
        """Return the sizes of the ``observed`` effects whose error is known for this side."""
        return {}

    def estimate_paired_differences(self, base: Evidence, difference: Effects) -> dict[FeatureSet, EffectSize]:
        """Return the effect differences from ``base`` that can be measured directly."""
        return {}

    def estimate_fallback_size(self, features: FeatureSet, observed: float, max_undetected: float) -> EffectSize:
        """Return the size of an effect that ``estimate_sizes`` omits. ``max_undetected`` is the other side's."""
        return build_effect_size(observed, 0.0)

    def _map_to_joint_columns(self, feature_sets: Iterable[FeatureSet]) -> dict[FeatureSet, FeatureSet]:
        """Map each of ``feature_sets`` in the comparison's columns to the same set in this side's columns."""
        pairs = ((native_set, [self._joint_columns[j] for j in native_set]) for native_set in feature_sets)
        return {
            tuple(sorted(j for j in joint_set if j is not None)): native_set
            for native_set, joint_set in pairs
            if None not in joint_set
        }

    def _has_absent_feature(self, features: FeatureSet) -> bool:
        """Return True if one of ``features`` is not an input of the model."""
        return not set(features).issubset(self._joint_columns)


class ExactEvidence(Evidence):
    """Evidence from a model's own trees, which is exact even for effects that no fit would detect."""

    def estimate_sizes(self, observed: Mapping[FeatureSet, float], difference: Effects) -> dict[FeatureSet, EffectSize]:
        return {features: EffectSize(size, size, size, max_undetected=size) for features, size in observed.items()}


class ProbedEvidence(Evidence):
    """Evidence for a surrogate of probes with unmeasured effects. Only its fidelity is known."""

    remedy = "measure the effects (see the warning `not_measured`, or score the further probes)"

    @cached_property
    def _margin(self) -> float:
        return _UNMEASURED_SHARE * estimate_pointwise_error(self.analysis, self.output)

    @property
    def mean_correction(self) -> tuple[float, float]:
        return 0.0, _UNMEASURED_SHARE * self._margin

    def estimate_fallback_size(self, features: FeatureSet, observed: float, max_undetected: float) -> EffectSize:
        return build_effect_size(observed, 0.0 if self._has_absent_feature(features) else self._margin)


class RefittedEvidence(Evidence):
    """Evidence for a surrogate fitted to data alone, whose error is estimated from its refits.

    All refits to a model's predictions miss the same non-smooth parts, which sets a minimum error.
    """

    remedy = "fit more rows, or explain the model itself with `predict` or `model`"

    @property
    def _refits(self) -> Refits:
        return self.analysis.refits[self.output]

    @cached_property
    def _min_error(self) -> float:
        is_target = self.analysis.report.source == "target"
        return 0.0 if is_target else _UNMEASURED_SHARE * estimate_pointwise_error(self.analysis, self.output)

    @property
    def mean_correction(self) -> tuple[float, float]:
        x, shares = self.native.reference.x, self.native.shares
        means = [shares @ tree.predict(x) for tree in self._refits.members]
        return 0.0, MARGIN_STANDARD_ERRORS * self._refits.inflation * float(np.std(means))

    def estimate_sizes(self, observed: Mapping[FeatureSet, float], difference: Effects) -> dict[FeatureSet, EffectSize]:
        if self.native.tree is None:
            return {}
        strengths = self.native.compute_strengths(MAX_PATH_FEATURES)
        variation_by_set = compute_variations(self.native, strengths, RefitTerms(self._refits, self.native.reference))
        sizes, unit = {}, MARGIN_STANDARD_ERRORS * self._refits.inflation * self.native.sd
        for features, native_set in self._map_to_joint_columns(variation_by_set).items():
            margin = unit * (variation_by_set[native_set].shape_error or 0.0)
            if features in observed:
                min_margin = observed[features] if variation_by_set[native_set].unstable else 0.0
                sizes[features] = build_effect_size(observed[features], max(margin, min_margin, self._min_error))
        return sizes

    def estimate_fallback_size(self, features: FeatureSet, observed: float, max_undetected: float) -> EffectSize:
        error = min(max_undetected, estimate_pointwise_error(self.analysis, self.output))
        return build_effect_size(observed, 0.0 if self._has_absent_feature(features) else max(error, self._min_error))


def describe_remedy(sides: Sequence[Evidence]) -> str:
    """Return advice for resolving a change that ``sides`` leave undecided."""
    remedies = dict.fromkeys(side.remedy for side in sides if side.remedy)
    return f"To settle it, {'; and '.join(remedies) or RefittedEvidence.remedy}."


def estimate_pointwise_error(analysis: Analysis, output: str) -> float:
    """Return the typical per-row error of the surrogate for ``output``. A target's noise mostly averages out."""
    report = analysis.report.get_output(output)
    r2 = float(np.clip(get_lowest_r2(report.fidelity), 0.01, 1.0))
    error = analysis.explainer.get_effects(output).sd * float(np.sqrt((1 - r2) / r2))
    if analysis.report.source != "target":
        return error
    return error * float(np.sqrt(min(_PARAMETERS_PER_NODE * report.nodes / analysis.report.rows, 1)))


def get_lowest_r2(fidelity: Fidelity) -> float:
    """Return the lower of the R² on real rows and on probes, or 0 if neither is known."""
    return min((r2 for r2 in (fidelity.r2, fidelity.probe_r2) if r2 is not None), default=0.0)
