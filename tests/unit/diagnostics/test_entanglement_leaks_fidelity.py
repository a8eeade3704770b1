"""Entanglement, leaks and fidelity, tested without fitting."""

import numpy as np
import pytest
from sklearn import metrics

from functree.core.tree import FunctionTree, NodeFunction
from functree.diagnostics.entanglement import find_entangled_groups
from functree.diagnostics.fidelity import measure_fidelity
from functree.diagnostics.leaks import build_leak_notices
from functree.fitting.problem import Fit
from functree.preprocessing.columns import Column, stack_columns
from functree.preprocessing.outcomes import Outcome
from functree.preprocessing.training_data import prepare_training_data
from functree.tables.splices import SpliceMetadata
from tests.support.explanations import (
    apply_sigmoid,
    make_noise,
    make_numeric_column,
    make_numeric_columns,
    make_uniform_columns,
)

ROWS = 1500
X = make_uniform_columns(ROWS, 4)
KNOTS = np.linspace(-1, 1, 21)
LINE = NodeFunction(KNOTS, KNOTS, 0.0, 0.0)


def find_groups(columns, function=LINE):
    """Return the entangled groups when only the first column is influential."""
    features = [column.to_feature() for column in columns]
    return find_entangled_groups(features, stack_columns([c.values for c in columns]), {0: function(columns[0].values)})


def has_leak(column, outcome, source="target"):
    training = prepare_training_data([column], Outcome("y", (outcome,), source))
    return bool(build_leak_notices(training, [0], np.arange(ROWS)))


def test_a_sum_of_independent_features_is_entangled_with_its_parts():
    total = make_numeric_column("total", (X["x0"] + X["x1"] + X["x2"]) / 3)
    assert find_groups([total, *make_numeric_columns(X)]) == [("total", "x0", "x1", "x2")]


def test_uncorrelated_dependence_is_detected_in_both_directions():
    size, x0, x1 = make_numeric_columns({"size": np.abs(X["x0"]), "x0": X["x0"], "x1": X["x1"]})
    assert find_groups([size, x0, x1]) == [("size", "x0")]
    assert find_groups([x0, size, x1], NodeFunction(KNOTS, KNOTS**2, 0.0, 0.0)) == [("x0", "size")]
    assert find_groups([x0, size, x1], LINE) == []


def test_high_cardinality_feature_is_entangled_with_the_column_it_determines():
    town = np.arange(ROWS) % 200
    columns = [make_numeric_column("height", X["x0"][town]), Column.from_labels("town", town.tolist())]
    assert find_groups([*columns, *make_numeric_columns(X)]) == [("height", "town")]


def test_a_rare_flag_is_entangled_with_its_copy():
    flag = X["x0"] > 0.96
    assert find_groups(make_numeric_columns({"a": flag, "b": ~flag, "x1": X["x1"]})) == [("a", "b")]


def test_moderate_correlation_and_categories_of_rare_levels_are_not_entanglement():
    rare = Column.from_labels("rare", (np.arange(ROWS) % 1300).tolist())
    assert find_groups([*make_numeric_columns(X | {"near": X["x0"] + X["x1"]})[::-1][:4], rare]) == []


@pytest.mark.parametrize(("row_count", "column_count"), [(12, 50), (30, 2000), (300, 2000)])
def test_independent_columns_of_a_wide_table_are_not_entangled(row_count, column_count):
    assert find_groups(make_numeric_columns(make_uniform_columns(row_count, column_count))) == []


@pytest.mark.parametrize(
    "values", [5 - 1e-9 * X["x0"], np.exp(4 * X["x0"]), X["x0"].round(1), X["x0"] + make_noise(ROWS, 1e-3)]
)
def test_a_transformed_copy_of_the_target_is_a_leak(values):
    assert has_leak(make_numeric_column("x", values), make_numeric_column("y", X["x0"]))


def test_relabeled_classes_are_a_leak():
    class_codes = np.arange(ROWS) % 3
    labels = Column.from_labels("y", np.array(["b", "c", "a"])[class_codes])
    assert has_leak(make_numeric_column("x", class_codes), labels)
    assert has_leak(
        make_numeric_column("x", np.where(class_codes == 0, 1, np.nan)), make_numeric_column("y", class_codes == 0)
    )


def test_a_strong_feature_is_not_a_leak():
    x = make_numeric_column("x", X["x0"])
    assert not has_leak(x, make_numeric_column("y", X["x0"] + make_noise(ROWS, 0.02)))
    assert not has_leak(x, make_numeric_column("y", X["x0"] + make_noise(ROWS, 0.02) > 0))
    assert not has_leak(x, make_numeric_column("y", X["x0"] > 0), "predictions")
    assert not has_leak(x, make_numeric_column("y", 10 * X["x0"] + 0.01 * X["x1"]), "predictions")


def test_fidelity_matches_sklearn_on_held_out_real_and_spliced_rows():
    y, weights, scores = X["x0"] + X["x1"] > 0, X["x2"] + 1, 3 * X["x0"]
    training = prepare_training_data(
        make_numeric_columns(X),
        Outcome("y", (make_numeric_column("y", y),), "probes"),
        roles={"weights": make_numeric_column("w", weights)},
        splices=SpliceMetadata(1000, np.arange(ROWS)),
    )
    real_rows, spliced_rows = np.split(held_out_rows := np.arange(0, ROWS, 4), [250])
    fit = Fit(FunctionTree(0.0, ()), held_out_rows, scores[held_out_rows])
    fidelity = measure_fidelity(training, training.outputs["y"], fit)

    def compute_expected_metric(metric, rows):
        return pytest.approx(metric(y[rows], apply_sigmoid(scores[rows]), sample_weight=weights[rows]))

    assert fidelity.rows == 250
    assert fidelity.r2 == compute_expected_metric(metrics.r2_score, real_rows)
    assert fidelity.probe_r2 == compute_expected_metric(metrics.r2_score, spliced_rows)
    assert fidelity.log_loss == compute_expected_metric(metrics.log_loss, real_rows)
