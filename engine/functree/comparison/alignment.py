"""Selection of the common features and rows on which two models are measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.extrapolation import build_extrapolation_notices, find_extrapolation
from functree.analysis.new_rows import NOTABLE_SHARE
from functree.analysis.roles import encode_weighted_rows, read_reference
from functree.comparison.calibration import check_calibrated_pair
from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.model import Reference
from functree.core.names import format_list
from functree.core.tree import UNSEEN
from functree.effects import Explainer
from functree.effects.feature_alignment import (
    align_model,
    align_rows,
    check_comparable,
    get_used_features,
    merge_model_features,
)
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, sample_rows
from functree.preprocessing.row_encoding import find_rejected_rows
from functree.scoring.scorer import ModelFunction
from functree.tables import Table
from functree.tables.reader import conform_table

ReferenceOrigin = Literal["base", "candidate", "dataset"]

_MIN_OVERLAP_ROWS = 50
_MIN_OVERLAP_SHARE = 0.1


class CalledRows(NamedTuple):
    """Rows in the encoding of a function tree, ``x``, and in that of the called ``function``, ``model_x``."""

    function: ModelFunction
    x: Floats
    model_x: Floats
    weights: Floats


@dataclass(frozen=True)
class AlignedModels:
    """Both models, with identical features, output names and reference rows.

    ``candidate_rows`` has the rows on which to call the candidate, if it can be called.
    """

    base: Explainer
    candidate: Explainer
    origin: ReferenceOrigin
    notices: list[Notice]
    candidate_rows: CalledRows | None

    @property
    def has_calibration(self) -> bool:
        """Whether either model has an isotonic calibrator."""
        return bool(self.base.model.calibration or self.candidate.model.calibration)


def align_models(base: Analysis, candidate: Analysis, table: Table | None, weights: str | None) -> AlignedModels:
    """Express both models in common features and reference rows. ``weights`` names the weight column of ``table``."""
    check_calibrated_pair(base, candidate)
    check_comparable(base.model, candidate.model)
    _check_links(base, candidate)
    features = merge_model_features(base.model, candidate.model)
    origin: ReferenceOrigin = "dataset"
    if table is None:
        origin, features, reference, notices = _select_stored_reference(base, candidate, features)
    else:
        reference, notices = _read_dataset_reference(base, candidate, features, table, weights)
    for role, analysis in (("base", base), ("candidate", candidate)):
        reference = _drop_rejected_rows(reference, features, analysis, role, notices)
    base_model, candidate_model = (align_model(analysis.model, features) for analysis in (base, candidate))
    if len(base_model.trees) == 1:
        renamed_trees = dict(zip(base_model.trees, candidate_model.trees.values(), strict=True))
        candidate_model = replace(candidate_model, trees=renamed_trees)
    aligned = AlignedModels(
        Explainer(base_model, reference),
        Explainer(candidate_model, reference),
        origin,
        notices,
        _select_called_rows(candidate, table, weights),
    )
    notices += build_extrapolation_notices(base, aligned.base, "base")
    notices += build_extrapolation_notices(candidate, aligned.base, "candidate")
    return aligned


def _select_called_rows(analysis: Analysis, table: Table | None, weights: str | None) -> CalledRows | None:
    """Return a sample of ``table``, or else the model's reference rows. The other side's may lack one of its inputs."""
    if (function := analysis.model_function) is None:
        return None
    if table is None:
        return CalledRows(function, analysis.reference.x, analysis.reference.x, analysis.reference.weights)
    table = conform_table(table.drop_spliced_rows(), analysis.features)
    rows, row_indices, _ = encode_weighted_rows(analysis, table, weights)
    function, model_x = function.encode_table(table)
    sample = sample_rows(len(row_indices), MAX_REFERENCE_ROWS)
    return CalledRows(function, rows.x[sample], model_x[row_indices[sample]], rows.weights[sample])


def _drop_rejected_rows(
    reference: Reference, features: list[Feature], analysis: Analysis, role: str, notices: list[Notice]
) -> Reference:
    """Return ``reference`` without the rows for which ``analysis`` has no prediction, and append to ``notices``."""
    if not any(feature.rejects_missing or feature.rejects_unseen for feature in analysis.features):
        return reference
    if not (masks := find_rejected_rows(analysis.features, align_rows(reference.x, features, analysis.features))):
        return reference
    is_kept = ~np.any(list(masks.values()), axis=0)
    message = (
        f"The {role} rejects the missing values or unknown levels of {format_list(masks)} in "
        f"{np.count_nonzero(~is_kept):,} of {len(is_kept):,} rows"
    )
    if is_kept.sum() < _MIN_OVERLAP_ROWS:
        raise InputError(f"{message}. Give a dataset that both models accept.")
    notices.append(Notice("rejected_rows", f"{message}, so the models are compared without them.", tuple(masks)))
    return Reference(np.asfortranarray(reference.x[is_kept]), reference.weights[is_kept])


def _check_links(base: Analysis, candidate: Analysis) -> None:
    """Reject a pair in which only one model is explained before the softmax. Such scores are not
    log-odds, although both have the scale `logit`.
    """
    if len({bool(item.report.model and item.report.model.link == "one_vs_rest") for item in (base, candidate)}) > 1:
        raise InputError(
            "Only one model is explained before its one-vs-rest probabilities are normalized, so their effects "
            "cannot be subtracted. Explain both with `scale` set to identity."
        )
    if base.report.before_softmax != candidate.report.before_softmax:
        softmax_role, log_odds_role = ("base", "candidate") if base.report.before_softmax else ("candidate", "base")
        raise InputError(
            f"The {softmax_role} explains each class's score before the softmax, and the "
            f"{log_odds_role} its log-odds against the rest, so their effects cannot be "
            "subtracted. Explain both models in the same way, or both with `scale` set to identity."
        )


def _select_stored_reference(
    base: Analysis, candidate: Analysis, merged_features: list[Feature]
) -> tuple[ReferenceOrigin, list[Feature], Reference, list[Notice]]:
    """Select the base's reference rows or, if they lack a feature that the candidate uses, the candidate's."""
    required_names = get_used_features(base.model) | get_used_features(candidate.model)
    sides: list[tuple[ReferenceOrigin, Analysis, Analysis]] = [
        ("base", base, candidate),
        ("candidate", candidate, base),
    ]
    absent_names = {}
    for origin, source, other_analysis in sides:
        source_names = {feature.name for feature in source.model.features}
        absent_names[origin] = sorted(required_names - source_names)
        if not absent_names[origin]:
            features = [feature for feature in merged_features if feature.name in source_names]
            overlap_reference, notices = _restrict_to_overlap(source, other_analysis, required_names)
            x = align_rows(overlap_reference.x, source.model.features, features)
            return origin, features, Reference(x, overlap_reference.weights), notices
    raise InputError(
        f"The base's rows lack {format_list(absent_names['base'])} and the candidate's lack "
        f"{format_list(absent_names['candidate'])}. Give a dataset with the columns of both."
    )


def _restrict_to_overlap(
    source: Analysis, other_analysis: Analysis, used_names: set[str]
) -> tuple[Reference, list[Notice]]:
    """Return the reference rows of ``source`` that are within the data range of ``other_analysis``,
    if there are enough.

    A surrogate is constant outside its data, so there a narrower population would look like a model
    change. An exact model is valid everywhere.
    """
    reference = source.reference
    if other_analysis.model.exact:
        return reference, []
    out_of_range = find_extrapolation(other_analysis, source.explainer, used_names)
    is_in_range = ~out_of_range.rows
    if is_in_range.sum() < _MIN_OVERLAP_ROWS or 1 - out_of_range.share < _MIN_OVERLAP_SHARE:
        return reference, []
    exclusions = [out_of_range]
    if not source.model.exact:
        exclusions.append(find_extrapolation(source, other_analysis.explainer, used_names))
    notable_exclusions = [exclusion for exclusion in exclusions if exclusion.share > NOTABLE_SHARE]
    names = tuple(dict.fromkeys(name for exclusion in notable_exclusions for name in exclusion.features))
    message = (
        f"The surrogates were fitted on different values of {format_list(names)}. They are "
        "compared only where both saw data, which leaves out "
        f"{max(exclusion.share for exclusion in exclusions):.0%} of the rows of one. To compare "
        "everywhere, fit both on the same rows."
    )
    notices = [Notice("partial_overlap", message, names)] if notable_exclusions else []
    return Reference(reference.x[is_in_range], reference.weights[is_in_range]), notices


def _read_dataset_reference(
    base: Analysis, candidate: Analysis, features: list[Feature], table: Table, weights: str | None
) -> tuple[Reference, list[Notice]]:
    """Read ``table`` as reference rows. Each model applies its own encoding, and both use the base's sampling seed."""
    base_reference, base_notices = read_reference(base, table, weights)
    candidate_reference, candidate_notices = read_reference(replace(base, model=candidate.model), table, weights)
    x = merge_encoded_rows(base, base_reference.x, candidate, candidate_reference.x, features)
    return Reference(x, base_reference.weights), list(dict.fromkeys(base_notices + candidate_notices))


def merge_encoded_rows(
    base: Analysis, base_x: Floats, candidate: Analysis, candidate_x: Floats, features: Sequence[Feature]
) -> Floats:
    """Merge ``base_x`` and ``candidate_x``, two encodings of the same rows, into one matrix over ``features``."""
    x = align_rows(base_x, base.model.features, features)
    aligned_candidate_x = align_rows(candidate_x, candidate.model.features, features)
    is_categorical = np.array([feature.type == "categorical" for feature in features])
    np.copyto(x, aligned_candidate_x, where=np.isnan(x) | (is_categorical & (x == UNSEEN)))
    return x
