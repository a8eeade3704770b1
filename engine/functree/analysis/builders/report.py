"""Construction of the report of a fitted and checked model."""

from collections.abc import Iterable, Mapping
from itertools import islice

from functree.analysis.findings import Findings
from functree.core.errors import Notice
from functree.diagnostics.ranking import clear_unstable_flags, rank_effects, rank_group_effects
from functree.diagnostics.stability import RefitTerms
from functree.effects import Explainer, FeatureSet
from functree.effects.base import MAX_LEADING_EFFECTS
from functree.effects.search import REPORTED_ORDER
from functree.preprocessing.feature_groups import add_detected_groups
from functree.preprocessing.training_data import TrainingData
from functree.schemas.reports import Explained, FeatureInfo, Fidelity, OutputReport, Report
from functree.schemas.requests import FitOptions
from functree_common.progress import enter_progress_span, iter_with_progress

_MAX_EXPLAINED_SETS = 400


def build_report(
    training: TrainingData,
    explainer: Explainer,
    options: FitOptions,
    fidelity: Mapping[str, Fidelity],
    findings: Findings,
    notices: list[Notice],
    threads: int,
    refits: Mapping[str, RefitTerms] | None = None,
) -> Report:
    """Search the effects of each output of ``explainer`` and assemble the report."""
    names, model = [feature.name for feature in training.features], explainer.model
    entangled, entangled_sets = findings.entangled_features, findings.entangled
    groups = add_detected_groups(training.feature_groups, entangled_sets, training.features)

    def build_output_report(name: str) -> OutputReport:
        output_refits = refits.get(name) if refits else None
        with enter_progress_span(0.0, 0.6):
            explained = _compute_explained_variance(explainer, name, threads)
            effects = rank_effects(explainer, name, entangled, refits=output_refits, threads=threads)
        with enter_progress_span(0.6, 0.8 if groups else 0.6):
            joint_effects = rank_group_effects(
                explainer, name, groups, entangled_sets, refits=output_refits, threads=threads
            )
        with enter_progress_span(0.8 if groups else 0.6, 1.0):
            statistics = explainer.get_effects(name).compute_feature_statistics(names, threads=threads)
        return OutputReport(
            name=name,
            positive_class=training.outputs[name].positive_class,
            nodes=0 if model.is_ensemble else len(model.function_trees[name].nodes),
            fidelity=fidelity[name],
            effects=clear_unstable_flags(effects, joint_effects, groups),
            group_effects=joint_effects,
            feature_statistics=statistics,
            explained=explained,
        )

    return Report(
        source=training.source,
        outcome=training.outcome,
        scale=training.scale,
        classes=next(iter(training.outputs.values())).classes,
        rows=training.real_row_count + training.merged_row_count,
        spliced_rows=len(training.x) - training.real_row_count,
        dropped_rows=training.dropped_row_count,
        reference_rows=len(explainer.reference.x),
        **training.roles,
        feature_groups=groups,
        options=options,
        features=[
            FeatureInfo(name=feature.name, type=feature.type, indicators=list(feature.indicators))
            for feature in training.features
        ],
        outputs=list(map(build_output_report, iter_with_progress(training.outputs, "searching"))),
        warnings=[*notices, *training.notices],
    )


def select_explained_sets(ranked_sets: Iterable[FeatureSet]) -> list[FeatureSet]:
    """Return the leading ``ranked_sets`` and all main effects and pairs, up to ``_MAX_EXPLAINED_SETS``."""
    selected_sets = (item for rank, item in enumerate(ranked_sets) if rank < MAX_LEADING_EFFECTS or len(item) <= 2)
    return list(islice(selected_sets, _MAX_EXPLAINED_SETS))


def _compute_explained_variance(explainer: Explainer, output: str, threads: int) -> Explained | None:
    """Return the variance of ``output`` that its effects explain, or None if it is constant.

    For an ensemble, this pass also computes the effects.
    """
    effects, basis = explainer.get_effects(output, threads), explainer.model.basis
    if not effects.sd:
        return None
    if basis == "surrogate":
        strengths = effects.compute_strengths(threads=threads)
        return effects.compute_explained_variance(select_explained_sets(strengths), basis)
    with enter_progress_span(0.0, 0.3):
        feature_sets = effects.list_candidates(REPORTED_ORDER, threads=threads)
    with enter_progress_span(0.3, 1.0):
        return effects.compute_explained_variance(feature_sets, basis, threads=threads)
