"""Fit trees to different folds, and average them unless they agree."""

import numpy as np

from functree.core.arrays import Floats
from functree.core.tree import FunctionTree
from functree.fitting.binned_tree import EVIDENCE
from functree.fitting.blending import Blend, OutOfFold
from functree.fitting.export import export_tree
from functree.fitting.members import DEFAULT_MEMBER_COUNT, Member, Members
from functree.fitting.problem import Constraints, Fit
from functree.fitting.products import get_max_order
from functree.fitting.pruning import STRONG_EVIDENCE
from functree.fitting.validation import is_significantly_worse

MAX_AVERAGE_NODES = 2000
SMALL_SAMPLE_ROWS, MAX_RIDGE_ROWS = 5000, 50_000
"""In a small sample, any tree may miss weak effects. In a large one, each is detected individually."""
MAX_RIDGE_ORDER, MAX_RIDGE_TERMS = 3, 300
"""The maximum features per term of a member's ridge fit, and the maximum number of terms."""
MAX_COMPARISON_ROWS = 500
MIN_AVERAGING_GAIN = 0.01
"""The share of the loss that averaging must save."""
AGREEMENT_TOLERANCE = 0.01
"""Trees within this distance of their average, relative to its standard deviation, count as equal."""
MIN_STANDARD_ERRORS_OVER_CONSTANT = 2.5
"""The standard errors by which a fit must improve on a constant, if most members have no nodes."""


def fit_average(members: Members, constraints: Constraints) -> list[Fit]:
    """Return a fit for each output: an average of ``members``, a single tree or a constant."""
    members.grow_members(constraints.trees or 2)
    blend = Blend()
    if constraints.trees or not all(_is_conclusive(output_members, members) for output_members in members.by_output):
        blend = _fit_remaining_members(members, constraints)
    out_of_fold, output_indices = members.collect_out_of_fold(), range(len(members.outputs))
    scores = out_of_fold.compute_scores(members.paths.get(blend.order, []), blend)
    if _is_mostly_empty(members) and not _is_better_than_constant(out_of_fold, scores):
        return [_build_constant_fit(members, k) for k in output_indices]
    return [
        _build_averaged_fit(members, k, blend, scores[k], constraints)
        or _build_single_fit(members, k, out_of_fold.tree_scores[k])
        for k in output_indices
    ]


def _fit_remaining_members(members: Members, constraints: Constraints) -> Blend:
    """Fit the remaining members and the promising ridge paths. Return the best blend."""
    max_tree_size = max(len(member.tree.nodes) for output_members in members.by_output for member in output_members)
    member_count = constraints.trees or min(max(MAX_AVERAGE_NODES // (max_tree_size + 1), 2), DEFAULT_MEMBER_COUNT)
    max_terms = min(MAX_RIDGE_TERMS, (constraints.max_nodes or MAX_AVERAGE_NODES) // member_count - 2 * max_tree_size)
    is_independent = members.outputs[0].clusters is None
    if max_terms > 0 and is_independent and len(members.x) <= MAX_RIDGE_ROWS and not constraints.smoothers:
        members.fit_ridges(sorted({1, min(MAX_RIDGE_ORDER, get_max_order(constraints))}), max_terms)
    promising_blends = members.collect_out_of_fold().select_blends(members.paths, final=False)
    if promising_blends or not all(
        _has_same_structure(output_members, members) for output_members in members.by_output
    ):
        members.grow_members(member_count)
    members.fit_ridges([blend.order for blend in promising_blends], max_terms)
    accepted_blends = members.collect_out_of_fold().select_blends(members.paths, final=True)
    return accepted_blends[-1] if accepted_blends else Blend()


def _is_conclusive(output_members: list[Member], members: Members) -> bool:
    """Return True if the sample is not small, the trees agree, and few nodes have weak evidence."""
    evidence = [member.grown.tree.state[EVIDENCE, 1:] for member in output_members]
    has_strong_evidence = all(
        4 * np.count_nonzero(node_evidence < STRONG_EVIDENCE) < len(node_evidence) for node_evidence in evidence
    )
    return len(members.x) > SMALL_SAMPLE_ROWS and has_strong_evidence and _has_agreement(output_members, members)


def _has_same_structure(output_members: list[Member], members: Members) -> bool:
    """Return True if the trees agree and their paths have the same feature sets."""
    feature_sets = [
        {frozenset(node.feature for node in tree.get_path(k)) for k in range(len(tree.nodes))}
        for tree in (member.tree for member in output_members)
    ]
    return all(tree_sets == feature_sets[0] for tree_sets in feature_sets) and _has_agreement(output_members, members)


def _has_agreement(output_members: list[Member], members: Members) -> bool:
    """Return True if averaging ``output_members`` would change the predictions or loss negligibly."""
    rows = output_members[0].grown.rows.take(members.validation_rows[:MAX_COMPARISON_ROWS])
    x = members.x[np.resize(rows.indices, len(rows.y))]
    scores = (np.array([member.tree.predict(x) for member in output_members]) - rows.center) / rows.scale
    mean, bias_correction = scores.mean(axis=0), len(output_members) / (len(output_members) - 1)
    average_tree_loss = rows.compute_losses(mean).sum()
    mean_member_loss = np.mean([rows.compute_losses(member_scores).sum() for member_scores in scores])
    is_close = bias_correction * scores.var(axis=0).mean() <= AGREEMENT_TOLERANCE**2 * mean.var()
    averaging_gain = bias_correction * (mean_member_loss - average_tree_loss)
    return bool(is_close or averaging_gain <= MIN_AVERAGING_GAIN * average_tree_loss)


def _is_mostly_empty(members: Members) -> bool:
    """Return True if at least half of the folds have no node in any output."""
    by_fold = zip(*members.by_output, strict=True)
    has_nodes = [any(member.tree.nodes for member in fold_members) for fold_members in by_fold]
    return 2 * sum(has_nodes) <= len(has_nodes)


def _is_better_than_constant(out_of_fold: OutOfFold, scores: Floats) -> bool:
    constants = [rows.predict(rows.fit_constant_tree())[: len(rows)] for rows in out_of_fold.outputs]
    losses = out_of_fold.compute_losses(np.array(constants))
    return is_significantly_worse(
        losses, out_of_fold.compute_losses(scores), out_of_fold.outputs[0], MIN_STANDARD_ERRORS_OVER_CONSTANT
    )


def _build_averaged_fit(
    members: Members, output: int, blend: Blend, scores: Floats, constraints: Constraints
) -> Fit | None:
    """Return the average of the members, or None if they agree or it exceeds the node limit."""
    if not (constraints.trees or blend.share) and _has_agreement(members.by_output[output], members):
        return None
    fold_indices = range(len(members.folds))
    tree = members.average_trees(output, fold_indices, blend)
    if len(tree.nodes) > (constraints.max_nodes or MAX_AVERAGE_NODES):
        return None
    trees = tuple(members.average_trees(output, [i], blend) for i in fold_indices)
    return Fit(tree, *members.unscale_validation_scores(output, scores), trees, averaged=True)


def _build_single_fit(members: Members, output: int, scores: Floats) -> Fit:
    """Return the tree that ``trees=1`` gives, with the members' held-out predictions."""
    output_members = members.by_output[output]
    tree = output_members[0].grown.finalize_on_all_rows(members.x, members.map_function)
    member_trees = tuple(member.tree for member in output_members)
    return Fit(tree, *members.unscale_validation_scores(output, scores), member_trees)


def _build_constant_fit(members: Members, output: int) -> Fit:
    rows = members.outputs[output]
    trees = tuple(export_tree(rows.take(fold.training).fit_constant_tree(), rows) for fold in members.folds)
    intercepts = np.repeat([tree.intercept for tree in trees], [len(fold.validation) for fold in members.folds])
    validation = members.unscale_validation_scores(output, (intercepts - rows.center) / rows.scale)
    return Fit(FunctionTree(rows.intercept, ()), *validation, trees)
