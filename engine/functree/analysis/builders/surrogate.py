"""The builder that fits a function tree to each output and runs diagnostics on the result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from functree.analysis.analysis import Analysis
from functree.analysis.builders.report import build_report
from functree.analysis.findings import Findings
from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.core.model import Model
from functree.core.names import quote_text
from functree.core.tree import NodeFunction
from functree.diagnostics.clusters import is_correlated_within
from functree.diagnostics.dependent_rows import apply_clusters, compute_residuals, find_entities, find_series
from functree.diagnostics.entanglement import (
    MAX_CHECKED_ROWS,
    MIN_INFLUENCE,
    build_entanglement_notice,
    find_entangled_groups,
)
from functree.diagnostics.fidelity import build_fidelity_notices, build_sample_size_notices, measure_fidelity
from functree.diagnostics.leaks import build_leak_notices
from functree.diagnostics.ranking import build_higher_order_notices
from functree.diagnostics.scales import build_scale_notices
from functree.diagnostics.stability import RefitTerms, collect_refits
from functree.effects import Explainer, compute_node_influences
from functree.fitting import fit_trees
from functree.fitting.problem import Fit
from functree.preprocessing.column_selection import build_column_notices
from functree.preprocessing.constraints import resolve_constraints
from functree.preprocessing.reference import choose_reference, sample_rows
from functree.preprocessing.row_encoding import encode_table
from functree.preprocessing.training_data import TrainingData
from functree.schemas.read_options import ReadOptions
from functree.schemas.reports import Fidelity
from functree.schemas.requests import ExplainRequest, FitOptions
from functree.tables import Table
from functree_common.progress import enter_progress_span, get_progress_callback

_FIT_PROGRESS = 0.75
"""The progress fraction after growing the trees."""


@dataclass(frozen=True, eq=False)
class FittedTrees:
    """A fitted tree for each output, before diagnostics and reporting."""

    training: TrainingData
    options: FitOptions
    fits: dict[str, Fit]

    @classmethod
    def from_training(cls, training: TrainingData, options: FitOptions, threads: int) -> Self:
        """Fit the trees to ``training``, with grouped rows if entities or a time series are detected."""
        with enter_progress_span(0.0, 0.0, "fitting"):
            training = _drop_unused_counters(training, options, threads)
        if (entities := find_entities(training)) is not None:
            grouped_training = apply_clusters(training, entities)
            fits = _fit_outputs(grouped_training, options, threads)
            # Without correlated residuals, the features explain all differences between entities.
            if is_correlated_within(entities, compute_residuals(grouped_training, fits)):
                return cls(grouped_training, options, fits)
        fits = _fit_outputs(training, options, threads)
        if (series := find_series(training, fits)) is not None:
            training = apply_clusters(training, series)
            fits = _fit_outputs(training, options, threads)
        return cls(training, options, fits)

    @cached_property
    def model(self) -> Model:
        trees = {name: fit.tree for name, fit in self.fits.items()}
        return Model(self.training.features, trees, self.training.scale)

    @cached_property
    def fidelity(self) -> dict[str, Fidelity]:
        training = self.training
        return {name: measure_fidelity(training, training.outputs[name], fit) for name, fit in self.fits.items()}

    def encode_table(self, table: Table) -> tuple[Floats, list[Notice]]:
        return encode_table(self.model.features, table)

    def build_analysis(self, threads: int) -> Analysis:
        """Run the diagnostics and search the effects. Neither changes the trees."""
        training, options, fits = self.training, self.options, self.fits
        real_rows = slice(training.real_row_count)
        weights = None if training.weights is None else training.weights[real_rows]
        reference = choose_reference(training.x[real_rows], weights, options.seed)
        explainer = Explainer(self.model, reference)
        refits = {name: collect_refits(fit, reference) for name, fit in fits.items() if len(fit.members) > 1}
        notices: list[Notice] = []
        refit_terms = {name: RefitTerms(output_refits, reference) for name, output_refits in refits.items()}
        for name, output in training.outputs.items():
            notices += build_fidelity_notices(training, output, fits[name], self.fidelity[name])
        notices += build_sample_size_notices(training)
        effect_notices, entangled = _check_effects(training, explainer, refit_terms, threads)
        findings = Findings(entangled=entangled, left_out=list(training.excluded_columns))
        with enter_progress_span(0.0, 1.0):
            diagnostics = self.fidelity, findings, notices + effect_notices
            report = build_report(training, explainer, options, *diagnostics, threads, refit_terms)
        report.warnings += build_scale_notices(training, report.outputs)
        return Analysis(self.model, reference, report, training=training, refits=refits, findings=findings)


def fit_surrogate(training: TrainingData, request: ExplainRequest, read_options: ReadOptions, threads: int) -> Analysis:
    """Fit a tree to each output of ``training``, run the diagnostics, and search the effects."""
    with enter_progress_span(0.0, _FIT_PROGRESS):
        fitted = FittedTrees.from_training(training, request.options, threads)
    with enter_progress_span(_FIT_PROGRESS, 1.0):
        analysis = fitted.build_analysis(threads)
    analysis.report.name = request.name
    return replace(analysis, read_options=read_options)


def _fit_outputs(training: TrainingData, options: FitOptions, threads: int) -> dict[str, Fit]:
    constraints = resolve_constraints(options, training.features, training.excluded_columns)
    samples = [training.build_sample(name) for name in training.outputs]
    fits = fit_trees(samples, constraints, threads=threads, progress=get_progress_callback("fitting"))
    return dict(zip(training.outputs, fits, strict=True))


def _drop_unused_counters(training: TrainingData, options: FitOptions, threads: int) -> TrainingData:
    """Drop the row-number columns that a single-tree fit does not use, and warn about the others."""
    if not training.row_number_features:
        return training
    single_tree_options = options.model_copy(update={"trees": 1})
    trees = [fit.tree for fit in _fit_outputs(training, single_tree_options, threads).values()]
    used_names = {training.features[node.feature].name for tree in trees for node in tree.nodes}
    unused_names = [name for name in training.row_number_features if name not in used_names]
    notices = [_build_row_order_notice(name) for name in training.row_number_features if name in used_names]
    if 0 < len(unused_names) < len(training.features):
        training = training.drop_features(unused_names)
        notices += build_column_notices("id_column", unused_names)
    return replace(training, notices=(*training.notices, *notices))


def _check_effects(
    training: TrainingData, explainer: Explainer, refits: dict[str, RefitTerms], threads: int
) -> tuple[list[Notice], list[tuple[str, ...]]]:
    """Return notices about high orders, leaks and entangled features, and the entangled groups."""
    notices = [notice for name in training.outputs for notice in build_higher_order_notices(explainer, name, threads)]
    if training.source == "probes":
        return notices, []
    row_indices = sample_rows(training.real_row_count, MAX_CHECKED_ROWS)
    functions = _find_leading_functions(explainer, refits)
    function_values = {j: function(training.x[row_indices, j]) for j, function in functions.items()}
    groups = find_entangled_groups(training.features, training.x[row_indices], function_values)
    entanglement_notices = [build_entanglement_notice(names, training.source) for names in groups]
    return notices + build_leak_notices(training, functions, row_indices) + entanglement_notices, groups


def _build_row_order_notice(name: str) -> Notice:
    message = (
        f"{quote_text(name)} looks like a row number, yet it predicts the outcome, so it is kept. "
        "If it only reflects how the file was sorted, add it to `ignore`."
    )
    return Notice("row_order", message, (name,))


def _find_leading_functions(explainer: Explainer, refits: dict[str, RefitTerms]) -> dict[int, NodeFunction]:
    """Map each influential feature to its node function in the largest term that contains it.

    Averaging splits each term into small parts, so the members of an average are also searched.
    """
    trees = [(tree, explainer.get_terms(name)) for name, tree in explainer.model.function_trees.items()]
    for refit_terms in refits.values():
        if refit_terms.refits.averaged:
            trees += zip(refit_terms.refits.members, refit_terms.terms, strict=False)
    paths = [
        (influence, tree.get_path(index))
        for tree, terms in trees
        for index, influence in enumerate(compute_node_influences(terms))
        if influence >= MIN_INFLUENCE
    ]
    paths.sort(key=lambda pair: pair[0])
    return {node.feature: node.function for _, path in paths for node in path}
