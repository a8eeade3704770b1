"""The builder that analyzes a tree ensemble or a linear model exactly, from its own trees or coefficients."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from functree.analysis.analysis import Analysis
from functree.analysis.builders.report import build_report
from functree.analysis.builders.summary_tree import attach_lazy_summary, prepare_model_rows
from functree.analysis.findings import Findings, get_model_options
from functree.analysis.outcome_units import build_calibration_notices
from functree.analysis.roles import sample_reference
from functree.core.arrays import Floats
from functree.core.errors import InputError, LimitError, Notice
from functree.core.features import format_level
from functree.core.links import IsotonicLink
from functree.core.names import format_list, quote_text
from functree.diagnostics.entanglement import MAX_CHECKED_ROWS, MIN_INFLUENCE, find_entangled_groups
from functree.effects import Explainer
from functree.effects.search import REPORTED_ORDER
from functree.model_io.artifacts import ModelFile
from functree.model_io.binding import MatchedModel
from functree.model_io.loader import load_model_file, load_model_object
from functree.model_io.source_model import NotExactError
from functree.preprocessing.outcomes import MAX_OUTPUTS
from functree.preprocessing.reference import sample_rows
from functree.schemas.ensembles import ModelInfo
from functree.schemas.reports import Fidelity, Report
from functree.schemas.requests import ExplainRequest
from functree.tables.limits import Limits
from functree.tables.table import Table
from functree_common.frames import Frame
from functree_common.progress import enter_progress_span, iter_with_progress

_READ_PROGRESS, _SCREENING_PROGRESS = 0.15, 0.3
"""The approximate progress fractions after reading the model and after screening higher orders."""
_UNFITTED_FIDELITY = Fidelity(r2=None, relative_rmse=None, rows=0)
_NOTABLE_STRENGTH = 0.05


def read_model(
    model: Any,
    table: Table,
    request: ExplainRequest,
    frame: Frame | None,
    limits: Limits | None,
    threads: int = 1,
    scratch_directory: Path | None = None,
    preprocessor: Sequence[ModelFile] = (),
) -> tuple[MatchedModel, int]:
    """Read ``model``, a file or a fitted object, and match its inputs to ``table``.

    Return the matched model and the number of rows on which its predictions were verified.
    """
    if table.splices is not None:
        raise InputError("This dataset holds probes. Explain a model's trees on the real rows.")
    if request.target is not None:
        raise InputError(
            "`target` cannot be combined with a model. Put the column in `ignore`. To check the model "
            "against outcomes, call `evaluate` on its explanation."
        )
    if not isinstance(model, ModelFile):
        matched, checked_row_count = load_model_object(model, frame, table, request, threads, check_table=True)
    else:
        try:
            matched, checked_row_count = load_model_file(
                model, table, request, limits, scratch_directory, preprocessor=preprocessor
            )
        # An unreadable file cannot be used to score probes.
        except NotExactError as error:
            raise InputError(f"{error} Explain it through probes instead.", error.code) from None
    if (output_count := len(matched.positive_classes)) > MAX_OUTPUTS:
        raise LimitError(
            f"The model has {output_count:,} outputs, and {MAX_OUTPUTS} can be explained at once. "
            f"List the ones to explain in `classes`, from {format_list(matched.positive_classes)}."
        )
    return matched, checked_row_count


def build_exact_analysis(
    matched: MatchedModel, checked_row_count: int, request: ExplainRequest, threads: int
) -> Analysis:
    """Analyze the trees of ``matched``. The summary tree is fitted on first use."""
    training, model, table = prepare_model_rows(matched, request), matched.explained_model, matched.table
    reference = sample_reference(model, training.x, training.weights, request.options.seed)
    explainer, notices = Explainer(model, reference), _build_scale_notices(matched) + build_calibration_notices(model)
    with enter_progress_span(_READ_PROGRESS, _SCREENING_PROGRESS):
        for name in iter_with_progress(model.trees, "searching"):
            notices += _build_output_notices(explainer, name, threads)
    fidelity, options = dict.fromkeys(model.trees, _UNFITTED_FIDELITY), request.options
    with enter_progress_span(_SCREENING_PROGRESS, 1.0):
        report = build_report(training, explainer, options, fidelity, Findings(), notices, threads)
    report.warnings += _build_collinearity_notices(explainer, report, threads)
    source, ensembles = matched.source, matched.source.outputs
    report.name, report.classes = request.name, _get_classes(matched, request)
    report.model = ModelInfo(
        kind=source.kind,
        objective=source.objective,
        link="isotonic" if isinstance(source.link, IsotonicLink) else source.link,
        trees=sum(ensemble.tree_count for ensemble in ensembles),
        leaves=sum(len(ensemble.values) for ensemble in ensembles),
        linear=bool(source.function_trees),
        outputs=len(ensembles),
        checked_rows=checked_row_count,
    )
    findings = Findings(left_out=list(training.excluded_columns), probe_rows=request.probe_rows)
    findings.model_options = get_model_options(request)
    exact = Analysis(model, reference, report, table.read_options, findings=findings)
    analysis = attach_lazy_summary(exact, threads)
    vars(analysis)["explainer"] = explainer  # Reuse the explainer and its caches.
    return analysis


def _get_classes(matched: MatchedModel, request: ExplainRequest) -> list[str] | None:
    """Return all class names of the model, from ``request`` if it lists them, else from the model."""
    output_count, explained_classes = len(matched.source.outputs), set(matched.positive_classes.values())
    for labels in (request.classes, matched.source.classes, range(output_count)):
        names = [format_level(label) for label in labels or ()]
        if len(names) == max(output_count, 2) and explained_classes <= set(names[-output_count:]):
            return names
    return None


def _build_scale_notices(matched: MatchedModel) -> list[Notice]:
    """Return a ``raw_margin`` notice if the link of ``matched`` is unknown."""
    is_linear = bool(matched.source.function_trees)
    message = (
        f"The objective {quote_text(matched.source.objective)} has no link that functree knows, so "
        f"the effects are those of the {'decision function' if is_linear else 'raw sum of the trees'}."
    )
    return [Notice("raw_margin", message)] if matched.source.link == "unknown" else []


def _build_output_notices(explainer: Explainer, output: str, threads: int) -> list[Notice]:
    """Return a notice if ``output`` is constant or has a notable effect above the reported order."""
    effects = explainer.get_effects(output)
    if not effects.sd:
        message = f"There is nothing to explain in {quote_text(output)}: it is the same for every row."
        return [Notice("nothing_to_explain", message)]
    feature_sets = effects.screen_top_interactions(REPORTED_ORDER + 1, _NOTABLE_STRENGTH / 2, threads=threads)
    strengths = effects.compute_deviations(feature_sets, threads=threads) / effects.sd
    if strengths.max(initial=0) < _NOTABLE_STRENGTH:
        return []
    names = explainer.get_feature_names(feature_sets[strengths.argmax()])
    message = (
        f"In {quote_text(output)}, {format_list(names)} interact with strength "
        f"{strengths.max():.2f}, and the report stops at order {REPORTED_ORDER}. A higher "
        "`max_order` lists more such effects."
    )
    return [Notice("higher_order_effects", message, tuple(names))]


def _build_collinearity_notices(explainer: Explainer, report: Report, threads: int) -> list[Notice]:
    """Return a notice for each group of important features that closely predict one another."""
    row_indices = sample_rows(len(explainer.shares), MAX_CHECKED_ROWS)
    main_effects: dict[int, Floats] = {}
    for output in report.outputs:
        important_names = (item.feature for item in output.feature_statistics if item.importance >= MIN_INFLUENCE)
        new_columns = [(j,) for j in map(explainer.get_column_index, important_names) if j not in main_effects]
        values = explainer.get_effects(output.name).compute_dependence(new_columns, threads=threads)[:, row_indices]
        main_effects |= {j: item for (j,), item in zip(new_columns, values, strict=True)}
    groups = find_entangled_groups(explainer.model.features, explainer.reference.x[row_indices], main_effects)
    explanation = (
        "predict one another closely. Their effects are exact for this model, but a retrained model may "
        "attribute them differently. To see their joint effect, list them in `feature_groups`."
    )
    return [Notice("collinear_features", f"{format_list(names)} {explanation}", names) for names in groups]
