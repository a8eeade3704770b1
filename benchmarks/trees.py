"""Helpers that fit functree to the benchmarks' data frames."""

import warnings

from benchmarks import peers
from benchmarks.datasets import Table
from functree import FunctionTreeClassifier, FunctionTreeRegressor, effects, fitting
from functree.fitting.problem import Constraints, Sample


def warm_up_kernels():
    """Compile the kernels, and silence the report warnings that estimators repeat on every call."""
    warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
    fitting.warm_up()
    effects.warm_up()


def fit_estimator(table, *, seed=0, trees=None):
    """Fit the public estimator for the outcome type of ``table``."""
    estimator_class = FunctionTreeClassifier if table.is_classification else FunctionTreeRegressor
    return estimator_class(trees=trees, random_state=seed, n_jobs=peers.THREADS).fit(table.x, table.y)


def fit_function_trees(table, *, seed=0, trees=None):
    """Fit only the trees: one for a numeric or binary outcome, otherwise one per class."""
    x = peers.to_numeric_matrix(table.x)
    level_counts = tuple(len(getattr(dtype, "categories", ())) for dtype in table.x.dtypes)
    samples = [Sample(x, table.y, level_counts)]
    if table.is_classification:
        classes = range(table.y.max() + 1) if table.y.max() > 1 else [1]
        samples = [Sample(x, 1.0 * (table.y == class_index), level_counts, "logistic") for class_index in classes]
    fit_results = fitting.fit_trees(samples, Constraints(seed=seed, trees=trees), threads=peers.THREADS)
    return [fit_result.tree for fit_result in fit_results]


def fit_regression_tree(x, y, *, seed=0):
    """Fit the function tree for the numeric outcome ``y``."""
    return fit_function_trees(Table(x, y), seed=seed)[0]


def get_named_strengths(model):
    """Return the strengths of the estimator ``model`` by feature names, strongest first."""
    return {tuple(effect["features"]): effect["strength"] for effect in model.strengths()}
