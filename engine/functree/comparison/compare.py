"""The comparison query, and the stored models from which the grids of the difference are computed."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.analysis.evidence import get_evidence_class
from functree.analysis.evidence.error_bounds import Evidence, describe_remedy
from functree.analysis.evidence.measured import MeasuredEvidence
from functree.analysis.roles import resolve_role
from functree.comparison.alignment import AlignedModels, align_models
from functree.comparison.calibration import UNCALIBRATED_EFFECTS_NOTICE, measure_probability_change
from functree.comparison.changes import compute_output_change, iter_effect_changes
from functree.comparison.history import build_history_notices, check_history
from functree.comparison.monotone import check_monotone_rules
from functree.comparison.outcomes import LabeledPair, evaluate_changes, read_labeled_pair
from functree.comparison.retrains import Retrain
from functree.comparison.rules import Gate, RuleFinding, collect_violations, mark_surrogate_only
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.formats import check_format
from functree.core.links import IsotonicLink, Link
from functree.core.model import Model
from functree.core.names import format_list
from functree.effects import Explainer
from functree.evaluation.labels import check_same_class
from functree.queries.query import Query, QueryContext, TableField
from functree.schemas.comparisons import ComparisonResult, EffectChange, OutputChange, Rules
from functree.schemas.effects import QueryBasis
from functree.schemas.outcomes import OutcomeOptions
from functree.schemas.read_options import ReadOptions
from functree.serialization.analyses import (
    REFERENCE_FILE,
    RESULT_FILE,
    ReadFile,
    deserialize_reference,
    serialize_reference,
)
from functree.tables import Table
from functree_common.progress import enter_progress_span, iter_with_progress

_MODEL_FILES = ("base.json", "candidate.json")
_INHERITED_WARNING_CODES = {
    "low_fidelity",
    "nothing_to_explain",
    "correlated_features",
    "few_rows",
    "not_measured",
    "model_not_stored",
}
"""Codes of surrogate warnings that also apply to any comparison with that surrogate."""
_DIFFERENT_READING_NOTICE = Notice(
    "different_reading",
    "The two sides were explained with different values of the read option `missing`, and "
    "these rows were read in one way for both. Explain both in the same way.",
)
_SURROGATE_NOTICE = Notice(
    "surrogate_gate",
    "A model cannot be called, so what was not measured is checked on a function tree that only approximates it. "
    "The model may violate a rule that holds for the tree.",
)
_NO_RULES_NOTICE = Notice("no_rules", "Nothing was checked, so `passed` is null. Give `rules`, `history` or `target`.")


@dataclass(frozen=True, eq=False)
class ModelDifference:
    """A comparison result with its models. ``explainer`` is the candidate minus the base, and all
    three share rows and names.
    """

    result: ComparisonResult
    base: Explainer
    candidate: Explainer
    explainer: Explainer

    read_options = ReadOptions()
    features = ()

    def get_explainer(self, basis: str | None, method: str = "pd") -> Explainer:
        """Return the explainer of the difference. ``basis``, if set, must be the basis of both models."""
        if basis and {self.base.model.basis, self.candidate.model.basis} != {basis}:
            raise InputError("basis: A comparison has one basis, so omit `basis`.", "invalid_request")
        return self.explainer

    @property
    def links(self) -> list[Link | IsotonicLink]:
        """The links of the base and the candidate. They are undefined for several classes, because a comparison does
        not record whether a softmax joins them.
        """
        if self.result.scale == "logit" and len(self.result.outputs) > 1:
            raise InputError("A comparison of several classes has no outcome units. Query each side.")
        return [side.model.calibration or side.model.scale for side in (self.base, self.candidate)]

    def describe_quantity(self, output: str, units: str = "scale") -> str:
        """Return the label of the quantity that ``output`` predicts in ``units``."""
        if len(self.result.outputs) > 1:
            return f"score of {output}"
        if self.base.model.calibration or self.candidate.model.calibration:
            return "probability" if units == "outcome" else "uncalibrated score"
        labels_by_scale = {"logit": ("log-odds", "probability"), "log": ("logarithm of prediction", "prediction")}
        return labels_by_scale.get(self.result.scale, ("prediction",) * 2)[units == "outcome"]

    def to_files(self) -> dict[str, bytes]:
        """Serialize the files that ``load_difference`` reads in addition to the result."""
        models = (json.dumps(side.model.to_dict()).encode() for side in (self.base, self.candidate))
        reference = serialize_reference(self.explainer.reference)
        return dict(zip(_MODEL_FILES, models, strict=True)) | {REFERENCE_FILE: reference}


def load_difference(read_file: ReadFile) -> ModelDifference:
    """Load a stored comparison through ``read_file``."""
    result = json.loads(read_file(RESULT_FILE))
    reference = deserialize_reference(read_file(REFERENCE_FILE))
    check_format(result)
    models = (Model.from_dict(json.loads(read_file(name))) for name in _MODEL_FILES)
    base, candidate = (Explainer(model, reference) for model in models)
    difference = candidate.subtract_base(base)
    return ModelDifference(ComparisonResult.model_validate(result), base, candidate, difference)


class ComparisonSubject(NamedTuple):
    """The analyses to compare. Where their read options or features differ, the base takes precedence."""

    base: Analysis
    candidate: Analysis
    history: Sequence[Analysis] = ()

    @property
    def read_options(self) -> ReadOptions:
        base_options = self.base.read_options.model_dump(exclude_defaults=True)
        return self.candidate.read_options.model_copy(update=base_options)

    @property
    def features(self) -> list[Feature]:
        return list({feature.name: feature for feature in (*self.candidate.features, *self.base.features)}.values())


class ComparisonRequest(Query, OutcomeOptions):
    """Compare a candidate with a base. The job succeeds either way; its result says `passed`."""

    job_kind, tables = "comparison", {"data": TableField("The rows; by default the base's.")}

    rules: Rules = Field(default_factory=Rules)

    def check_request(self, subject: ComparisonSubject, context: QueryContext) -> None:
        self._prepare_inputs(subject, context.tables.get("data"))

    def execute(self, subject: ComparisonSubject, context: QueryContext) -> ModelDifference:
        (base, candidate, history), threads = subject, context.threads
        gate, aligned, sides = self._prepare_inputs(subject, table := context.tables.get("data"))
        difference, retrain = aligned.candidate.subtract_base(aligned.base), Retrain(base, candidate)
        outputs, effects, findings = [], [], []
        with enter_progress_span(0.0, 0.7):
            for name in iter_with_progress(difference.model.trees, "comparing"):
                output, output_effects, output_findings = _compare_output(
                    name, subject, aligned, difference, gate, threads
                )
                outputs.append(output)
                effects += output_effects
                findings += output_findings
        effects.sort(key=lambda effect: -effect.difference)
        is_checked = bool(history or sides or gate.has_rules)
        notices = build_history_notices(len(history)) if history else [] if is_checked else [_NO_RULES_NOTICE]
        notices += [*_build_mismatch_notices(base, candidate, table), *aligned.notices]
        notices += _collect_inherited_notices(base, "base") + _collect_inherited_notices(candidate, "candidate")
        notices += [UNCALIBRATED_EFFECTS_NOTICE] * aligned.has_calibration
        notices += [_SURROGATE_NOTICE] * (is_checked and (base.is_imitation or candidate.is_imitation))
        metrics = loss = None
        if sides:
            with enter_progress_span(0.7, 0.85):
                metrics, loss, outcome_notices = evaluate_changes(
                    sides, difference, outputs, effects, self.held_out, threads
                )
            notices += [notice for notice in outcome_notices if notice not in notices]
            findings += gate.check_loss(outputs[0].name, loss, base.is_imitation or candidate.is_imitation)
        with enter_progress_span(0.85, 1.0):
            history_findings = check_history([*history, base], retrain, threads) if history else []
        violations, undecided = (
            [finding.violation for finding in history_findings if finding.is_certain == certain]
            + collect_violations(findings, certain=certain, name_classes=len(outputs) > 1)
            for certain in (True, False)
        )
        has_verdict = is_checked and not any(finding.is_surrogate_only for finding in findings + history_findings)
        importances = base.get_importances()
        inputs = sorted(retrain.input_changes.values(), key=lambda item: -item.distance * importances[item.feature])
        result = ComparisonResult(
            base=base.report.id,
            candidate=candidate.report.id,
            base_basis=base.report.basis,
            candidate_basis=candidate.report.basis,
            basis=max(base.basis, candidate.basis, key=get_args(QueryBasis).index),
            scale=base.model.scale,
            reference=aligned.origin,
            rows=len(difference.reference.x),
            rules=gate.rules,
            passed=not violations if violations or has_verdict else None,
            violations=violations,
            undecided=undecided,
            outputs=outputs,
            effects=effects,
            inputs=inputs,
            history=[version.report.id for version in history],
            metrics=metrics,
            loss=loss,
            warnings=notices,
        )
        return ModelDifference(result, aligned.base, aligned.candidate, difference)

    def _prepare_inputs(
        self, subject: ComparisonSubject, table: Table | None
    ) -> tuple[Gate, AlignedModels, LabeledPair | None]:
        """Validate the request, and return the gate, the aligned models and the outcomes. All input
        errors are raised here.
        """
        base, candidate, _ = subject
        rules = self.rules
        if self.target and rules.max_loss_increase is None:
            rules = rules.model_copy(update={"max_loss_increase": 0.0})
        gate = Gate(rules, base.features + candidate.features)
        self._check_required_fields(has_data=table is not None)
        reports, weights = (base.report, candidate.report), None
        if table is not None:
            weights = resolve_role("weights", table, self, *reports)
        aligned = align_models(base, candidate, table, weights)
        check_same_class(*reports, self.classes)
        if table is None or not self.target:
            return gate, aligned, None
        if _has_different_missing_values(base, candidate):
            raise InputError(f"target: One side's loss would be wrong. {_DIFFERENT_READING_NOTICE.message}")
        return gate, aligned, read_labeled_pair(base, candidate, table, self)

    def _check_required_fields(self, has_data: bool) -> None:
        """Raise ``InputError`` if a field is set without the `data` or `target` that it needs."""
        for field in ("target", "weights"):
            if getattr(self, field) and not has_data:
                raise InputError(f"{field}: Give the table that contains this column as `data`.", "invalid_request")
        fields = self.model_dump(include={"exposure", "group_by", "time_order"})
        fields["rules.max_loss_increase"] = self.rules.max_loss_increase
        for field, value in fields.items():
            if value is not None and not self.target:
                raise InputError(f"{field}: This needs `target` and `data`.", "invalid_request")


def _compare_output(
    name: str, subject: ComparisonSubject, aligned: AlignedModels, difference: Explainer, gate: Gate, threads: int
) -> tuple[OutputChange, list[EffectChange], list[RuleFinding]]:
    """Compute the changes of the output ``name``, and check them against ``gate``."""
    difference_effects = difference.get_effects(name, threads)
    base = _build_evidence(subject.base, aligned.base, name)
    candidate = _build_evidence(subject.candidate, aligned.candidate, name)
    effects = list(iter_effect_changes(name, base, candidate, difference_effects, gate.get_limits, threads))
    output = compute_output_change(name, base, candidate, difference_effects)
    if aligned.has_calibration:
        output = measure_probability_change(output, aligned.base, aligned.candidate)
    entangled_names = base.entangled | candidate.entangled
    for effect in effects:
        effect.entangled = not entangled_names.isdisjoint(effect.features)
    sides = base, candidate
    is_unmeasured = any(map(_is_unmeasured_black_box, sides))
    findings = mark_surrogate_only(gate.check_changes(output, effects, describe_remedy(sides)), is_unmeasured)
    lost_features = gate.check_required_features(name, base, candidate, threads)
    findings += mark_surrogate_only(lost_features, any(side.analysis.is_imitation for side in sides))
    findings += check_monotone_rules(gate.monotone, name, candidate, aligned)
    return output, effects, findings


def _is_unmeasured_black_box(side: Evidence) -> bool:
    """Return True if the effects of ``side`` are known only from a function tree that approximates it."""
    return side.analysis.report.source in ("probes", "predictions") and not isinstance(side, MeasuredEvidence)


def _build_evidence(analysis: Analysis, aligned_explainer: Explainer, output_name: str) -> Evidence:
    """Build the evidence for ``output_name``, the name in the comparison. A single-output
    ``analysis`` may use another name.
    """
    analysis_output = output_name if len(analysis.model.trees) > 1 else analysis.explainer.resolve_output()
    evidence_class, compared = get_evidence_class(analysis, analysis_output), aligned_explainer.get_effects(output_name)
    return evidence_class(analysis, analysis_output, compared, aligned_explainer.model.features)


def _build_mismatch_notices(base: Analysis, candidate: Analysis, table: Table | None) -> list[Notice]:
    """Return notices about features that only one model has, and about different read options."""
    base_names, candidate_names = ({feature.name for feature in side.model.features} for side in (base, candidate))
    notices = []
    for role, exclusive_names in (("base", base_names - candidate_names), ("candidate", candidate_names - base_names)):
        if names := tuple(sorted(exclusive_names)):
            message = f"Only the {role} has {format_list(names)}. The other model is treated as independent of them."
            notices.append(Notice("different_features", message, names))
    if table is not None and _has_different_missing_values(base, candidate):
        notices.append(_DIFFERENT_READING_NOTICE)
    return notices


def _has_different_missing_values(base: Analysis, candidate: Analysis) -> bool:
    base_missing, candidate_missing = (side.read_options.missing for side in (base, candidate))
    if base_missing is None or candidate_missing is None:
        return base_missing != candidate_missing
    return set(base_missing) != set(candidate_missing)


def _collect_inherited_notices(analysis: Analysis, role: str) -> list[Notice]:
    """Return the warnings of ``analysis`` that also apply to the comparison, prefixed with ``role``."""
    return [
        Notice(warning.code, f"In the {role}: {warning.message}", warning.features)
        for warning in analysis.report.warnings
        if warning.code in _INHERITED_WARNING_CODES and not analysis.model.exact
    ]
