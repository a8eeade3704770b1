"""Consistency checks for deserialized models. A file may have been edited, and kernels do not validate input."""

import zlib

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.core.features import Feature
from functree.core.model import Model
from functree.core.refits import Refits
from functree.core.tree import MAX_PATH_FEATURES, UNSEEN, FunctionTree, NodeFunction, can_extrapolate

PARSE_ERRORS = (ValueError, TypeError, LookupError, AttributeError, RecursionError, zlib.error)
"""The exceptions that deserializing and checking a malformed record can raise."""


def check_analysis(analysis: Analysis) -> None:
    """Raise ``ValueError`` if the model, rows, report and summary of ``analysis`` are inconsistent."""
    model, reference, report = analysis.model, analysis.reference, analysis.report
    require_consistent(list(model.trees) == [output.name for output in report.outputs] != [])
    require_consistent(model.scale == report.scale)
    require_consistent([(f.name, f.type) for f in model.features] == [(f.name, f.type) for f in report.features])
    require_consistent(reference.weights.shape == (len(reference.x),))
    require_consistent(np.isfinite(reference.weights).all() and (reference.weights > 0).all())
    check_model(model, reference.x, analysis.refits)
    if analysis.has_summary:
        check_analysis(analysis.surrogate)
    if analysis.has_summary or not analysis.summary:
        require_consistent(list(analysis.surrogate.model.function_trees) == list(model.trees))


def check_model(model: Model, x: Floats, refits: dict[str, Refits]) -> None:
    """Raise ``ValueError`` if the trees, the rows ``x`` or ``refits`` do not match ``model.features``."""
    require_consistent(not np.isinf(x).any())
    for feature, column in zip(model.features, x.T, strict=True):
        if feature.type == "categorical":
            require_consistent(not ((column < UNSEEN) | (column >= len(feature.levels))).any())
    for tree in () if model.is_ensemble else model.function_trees.values():
        _check_tree(tree, model.features)
    for output, output_refits in refits.items():
        require_consistent(output in model.trees and output_refits.members and 0 <= output_refits.inflation < np.inf)
        for tree in output_refits.trees:
            _check_tree(tree, model.features)


def _check_tree(tree: FunctionTree, features: tuple[Feature, ...]) -> None:
    """Raise ``ValueError`` if ``tree`` has an invalid intercept, path or node function."""
    require_consistent(np.isfinite(tree.intercept))
    paths: dict[int | None, set[int]] = {None: set()}
    for index, node in enumerate(tree.nodes):
        require_consistent(node.feature in range(len(features)))
        paths[index] = paths[node.parent] | {node.feature}
        require_consistent(len(paths[index]) <= MAX_PATH_FEATURES)
        _check_function(node.function, features[node.feature])


def _check_function(function: NodeFunction, feature: Feature) -> None:
    """Raise ``ValueError`` if ``function`` is not finite or its knots are invalid for ``feature``."""
    knots, values = function.knots, function.values
    require_consistent(values.ndim == 1 and np.isfinite([*values, function.missing, function.neutral]).all())
    if knots is None:
        require_consistent(feature.type == "categorical")
    else:
        require_consistent(knots.shape == values.shape != (0,) and np.isfinite(knots).all())
        require_consistent((np.diff(knots) >= 0).all())
        require_consistent(not function.extrapolates or can_extrapolate(knots))


def require_consistent(condition: object) -> None:
    """Raise ``ValueError`` unless ``condition`` is true. Callers translate it to an ``InputError``."""
    if not condition:
        raise ValueError("The stored model, rows and report are inconsistent.")
