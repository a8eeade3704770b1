"""Correction of a surrogate's report with effects measured on the model."""

from collections.abc import Mapping

from functree.analysis.analysis import Analysis
from functree.analysis.builders.report import select_explained_sets
from functree.core.errors import Notice
from functree.core.names import quote_text
from functree.diagnostics.ranking import find_qualifiers
from functree.effects import Explainer, FeatureSet
from functree.effects.search import REPORTED_ORDER
from functree.probing.estimates import Estimate
from functree.probing.measured_effects import MAX_UNSCORED_SHARE, MeasuredEffects
from functree.probing.measurements import Float32Array, Measurements
from functree.schemas.effects import Effect
from functree.schemas.reports import OutputReport, Report
from functree_common.fields import Json


def build_measured_report(analysis: Analysis, measurements: Measurements) -> Report:
    """Return the report of ``analysis`` updated with ``measurements``, which have one more round."""
    report, explainer = analysis.report, analysis.explainer
    outputs, notices = [], [notice for notice in report.warnings if notice.code != "not_measured"]
    for output_index, output in enumerate(report.outputs):
        measured = MeasuredEffects(explainer.get_effects(output.name), measurements, output_index)
        if measured.estimates:
            output = _build_measured_output(output, explainer, measured, measurements.reference_scores[output_index])
        outputs.append(output)
        notices += _build_unscored_notices(output.name, measured)
    scored_row_count = (report.scored_rows or report.rows) + measurements.rounds[-1].scores.shape[1]
    return report.model_copy(update={"outputs": outputs, "warnings": notices, "scored_rows": scored_row_count})


def _build_measured_output(
    output: OutputReport, explainer: Explainer, measured: MeasuredEffects, scores: Float32Array
) -> OutputReport:
    """Return ``output`` updated with the ``measured`` effects.

    All strengths are rescaled from the surrogate's standard deviation to the model's.
    """
    surrogate, estimates = measured.surrogate, measured.estimates
    reported_effects = {tuple(map(explainer.get_column_index, effect.features)): effect for effect in output.effects}
    surrogate_strengths = surrogate.compute_strengths()
    effects = {
        features: _rescale_effect(reported_effects[features], strength * surrogate.sd / measured.sd)
        for features, strength in surrogate_strengths.items()
    }
    for features, estimate in estimates.items():
        if features in surrogate_strengths or estimate.is_significant:
            pa_disagrees = features in surrogate_strengths and reported_effects[features].pa_disagrees
            effects[features] = _build_measured_effect(explainer.get_feature_names(features), estimate, pa_disagrees)
    measured_sets = [feature_set for feature_set in effects if feature_set in estimates]
    unexplained = measured.estimate_unexplained_strength(measured_sets, REPORTED_ORDER)
    changes: Json = {"effects": _rank_effects(effects, explainer), "unexplained": unexplained}
    if output.explained:
        ranked = select_explained_sets(sorted(effects, key=lambda feature_set: -effects[feature_set].strength))
        changes["explained"] = surrogate.compute_explained_variance(ranked, "measured", scores.astype(float))
    return output.model_copy(update=changes)


def _rescale_effect(effect: Effect, strength: float) -> Effect:
    """Return ``effect`` with ``strength``, scaling its interval and shape error by the same factor."""
    factor = strength / effect.strength if effect.strength else 1.0
    changes = {
        "strength": strength,
        "interval": effect.interval and tuple(bound * factor for bound in effect.interval),
        "shape_error": effect.shape_error and effect.shape_error * factor,
    }
    return effect.model_copy(update=changes)


def _build_measured_effect(names: list[str], estimate: Estimate, pa_disagrees: bool) -> Effect:
    """Convert the ``estimate`` for the features ``names`` to an effect with basis "measured"."""
    return Effect(
        features=names,
        order=len(names),
        strength=estimate.strength,
        basis="measured",
        interval=estimate.interval,
        shape_error=estimate.shape_error,
        pa_disagrees=pa_disagrees,
    )


def _rank_effects(effects: Mapping[FeatureSet, Effect], explainer: Explainer) -> list[Effect]:
    """Sort ``effects`` by descending strength and recompute their ``qualified_by``."""
    ranked_sets = sorted(effects, key=lambda features: -effects[features].strength)
    qualifying_sets = find_qualifiers({features: effects[features].strength for features in ranked_sets})
    qualifiers = {features: explainer.get_feature_names(columns) for features, columns in qualifying_sets.items()}
    return [effects[features].model_copy(update={"qualified_by": qualifiers.get(features)}) for features in ranked_sets]


def _build_unscored_notices(output: str, measured: MeasuredEffects) -> list[Notice]:
    """Return a notice if effects of ``output`` had too few finite predictions to be measured."""
    unscored_count = len(measured.requested_sets) - len(measured.contrasts)
    message = (
        f"In {quote_text(output)}, {unscored_count} of {len(measured.requested_sets)} effects were "
        f"not measured: over {MAX_UNSCORED_SHARE:.0%} of their probes have no prediction, or one "
        "that is not finite on the report's scale, such as a probability of exactly 0 or 1."
    )
    return [Notice("not_measured", message)] if unscored_count else []
