"""The reasons of a model that is called, against enumeration of all coalitions and reference rows."""

import io
from dataclasses import replace
from functools import cache
from itertools import product
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from xgboost import XGBRegressor

import functree
from functree.core.tree import Node, NodeFunction
from functree.effects import Explainer
from functree.queries.attributions import AttributionRequest
from functree.scoring import shapley
from functree.scoring.scorer import ModelFunction

FAST = {"options": {"max_nodes": 6, "trees": 1}, "probe_rows": 2000, "progress": False}
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.normal(size=(120, 3)), columns=list("abc")).assign(
    level=RNG.choice(list("xyz"), 120), rare=1.0 * (np.arange(120) < 3), ignored=lambda rows: rows.a**3, constant=1
)
FEATURES = list(ROWS)[:-1]
WEIGHTS = RNG.uniform(0.1, 3, 120) * np.exp(ROWS.a.to_numpy() / 2)


def compute_margins(rows):
    a, b, c, rare, constant = (rows[name].to_numpy() for name in ("a", "b", "c", "rare", "constant"))
    slopes = np.select([(rows.level == level).to_numpy() for level in "xyz"], [0, 1, -1], 3)
    return a * constant + np.sin(2 * a * b) + slopes * c + 2 * rare * b


def enumerate_values(predict, rows, reference, players, weights=None):
    """Return the exact Shapley values of ``rows``. Each of ``players`` is a list of column names."""
    masks, values = np.array(list(product([0, 1], repeat=len(players)))), np.zeros((len(rows), len(players)))
    references = reference.iloc[np.tile(np.arange(len(reference)), len(rows))]
    for mask in masks:
        columns = [name for index in np.flatnonzero(mask) for name in players[index]]
        spliced = references.assign(**{name: rows[name].to_numpy().repeat(len(reference)) for name in columns})
        means = np.average(predict(spliced).reshape(len(rows), -1), axis=1, weights=weights)
        coefficients = [(2 * member - 1) / comb(len(players) - 1, mask.sum() - member) for member in mask]
        values += np.outer(means, coefficients) / len(players)
    return values


@cache
def get_expected_values(*names):
    players = [["a", "c"] if name == "pair" else [name] for name in names]
    return enumerate_values(compute_margins, ROWS[:40], ROWS, players, WEIGHTS)


def compute_coverage(reply, expected):
    return np.mean(np.abs(reply["values"] - expected) <= 1.96 * np.array(reply["standard_errors"]) + 1e-9)


def assert_values_add_up(reply, expected):
    np.testing.assert_allclose(reply["predictions"], expected, atol=1e-12)
    np.testing.assert_allclose(reply["base"] + np.sum(reply["values"], axis=1), expected, atol=1e-12)


@pytest.fixture(scope="module")
def explanation():
    groups = {"pair": ["a", "c"]}
    return functree.explain(ROWS, predict=compute_margins, weights=WEIGHTS, feature_groups=groups, **FAST)


@pytest.fixture
def call_sizes(explanation, monkeypatch):
    """The row count of each later call to a model."""
    explanation.attributions(ROWS[:1])
    sizes, predict = [], ModelFunction.predict_outcomes
    monkeypatch.setattr(ModelFunction, "predict_outcomes", lambda self, x: sizes.append(len(x)) or predict(self, x))
    return sizes


@pytest.mark.parametrize("fields", [{}, {"top": 2}, {"max_model_rows": 200}, {"by": "group"}], ids=str)
def test_intervals_cover_the_enumerated_values(explanation, fields):
    reply = explanation.attributions(ROWS[:40], **fields)
    expected = get_expected_values(*reply["features"])
    assert (reply["basis"], reply["warnings"]) == ("model", [])
    assert reply["base"] == pytest.approx(np.average(compute_margins(ROWS), weights=WEIGHTS))
    assert_values_add_up(reply, compute_margins(ROWS[:40]))
    assert compute_coverage(reply, expected) > 0.9
    assert np.mean(reply["standard_errors"]) < 3 * np.abs(reply["values"] - expected).mean()


@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:The model was explained through probes"
)
@pytest.mark.parametrize(
    "model",
    [
        XGBRegressor(n_estimators=15, max_depth=4, n_jobs=1),
        MLPRegressor(hidden_layer_sizes=(16,), solver="lbfgs", random_state=0),
    ],
    ids=["xgboost", "network"],
)
def test_pipeline_with_a_ratio_gives_its_own_reasons(model):
    rows = pd.DataFrame(np.random.default_rng(1).uniform(0.5, 2, (80, 5)), columns=list("abcde"))
    target = np.sin(3 * rows.a / rows.b) + rows.c * rows.d * rows.e
    pipeline = make_pipeline(FunctionTransformer(lambda x: x.assign(ratio=x.a / x.b)), model).fit(rows, target)
    explanation = functree.explain(rows, model=pipeline, **FAST)
    expected = enumerate_values(pipeline.predict, rows[:30], rows, [[name] for name in rows])

    reply, tree_reply = (explanation.attributions(rows[:30], top=4, basis=basis) for basis in (None, "surrogate"))
    error, tree_error = (np.abs(result["values"] - expected).mean() for result in (reply, tree_reply))
    assert compute_coverage(reply, expected) > 0.9
    assert error < tree_error / 2
    assert np.mean(np.abs(reply["values"]).argmin(axis=1) == np.abs(expected).argmin(axis=1)) >= 0.8


def test_ignored_feature_gets_zero_even_if_the_tree_uses_it(explanation):
    analysis = explanation._analysis
    ((output, tree),) = analysis.model.trees.items()
    node = Node(None, FEATURES.index("ignored"), NodeFunction(np.array([-2.0, 2.0]), np.array([-1.0, 1.0]), 0.0, 0.0))
    model = replace(analysis.model, trees={output: replace(tree, nodes=(*tree.nodes, node))})
    arguments = analysis.reference.x[:10], Explainer(model, analysis.reference), output, [(j,) for j in range(6)], 500
    estimate = shapley.estimate_shapley_values(analysis.model_function, *arguments)
    assert not estimate.values[:, node.feature].any()
    np.testing.assert_allclose(estimate.base + estimate.values.sum(axis=1), estimate.predictions)


def test_row_does_not_depend_on_other_rows_or_on_blocks(explanation, monkeypatch):
    rows = ROWS[:4].assign(level=["new", "other", "x", "y"])
    together = explanation.attributions(rows, top=2)
    monkeypatch.setattr(shapley, "BLOCK_CELLS", 1)
    apart = explanation.attributions(rows[:0:-1], top=2)
    for name in ("values", "standard_errors"):
        np.testing.assert_allclose(apart[name], together[name][:0:-1], atol=1e-12)


def test_model_rows_stay_within_the_budget(explanation, call_sizes):
    for budget in (60, 61, 500):
        call_sizes.clear()
        explanation.attributions(ROWS[:1], max_model_rows=budget)
        assert 0.9 * budget < sum(call_sizes) <= budget
    with pytest.raises(functree.InputError, match="`max_model_rows` is 59, and 6 features need at least 60"):
        explanation.attributions(ROWS[:1], max_model_rows=59)


@pytest.mark.parametrize("direction", [None, "up"])
def test_sampling_stops_once_the_top_reasons_are_settled(explanation, call_sizes, direction):
    reply = explanation.attributions(ROWS[:1].assign(a=2.5, b=0.0, c=0.0), top=1, direction=direction)
    assert reply["reasons"][0][0]["feature"] == "a"
    assert sum(call_sizes) < 800


@pytest.mark.parametrize("baseline_count", [1, 10])
def test_unseen_levels_of_rows_and_baseline_reach_the_model(explanation, baseline_count):
    baseline, rows = ROWS[-baseline_count:].assign(level="old"), ROWS[:20].assign(level=["new", "old", "y", "z"] * 5)
    reply = explanation.attributions(rows, baseline=baseline)
    assert reply["base"] == pytest.approx(compute_margins(baseline).mean())
    assert_values_add_up(reply, compute_margins(rows))
    assert compute_coverage(reply, enumerate_values(compute_margins, rows, baseline, [[f] for f in FEATURES])) > 0.9


def test_row_that_equals_the_baseline_has_no_reasons(explanation):
    assert explanation.attributions(ROWS[:1], baseline=ROWS[:1], top=2)["reasons"] == [[]]


def test_constant_input_that_changes_a_prediction_is_an_error(explanation):
    changed_rows = ROWS[:3].assign(constant=[1, 1, 2])
    with pytest.raises(functree.InputError, match=r"1 row\(s\) changes with 'constant'"):
        explanation.attributions(changed_rows)
    with pytest.raises(functree.InputError, match=r"baseline: .* changes with 'constant'"):
        explanation.attributions(ROWS[:1], baseline=changed_rows)
    assert explanation.attributions(changed_rows.assign(a=0.0))["basis"] == "model"


def test_outcome_units_add_up_to_probabilities_of_0_and_1():
    def predict(rows):
        return (1.2 * expit(2 * compute_margins(rows)) - 0.1).clip(0, 1)

    explanation = functree.explain(ROWS, predict=predict, scale="logit", **FAST)
    reply, scale_reply = (explanation.attributions(ROWS[:40], units=units) for units in ("outcome", "scale"))
    assert {0, 1} < set(reply["predictions"])
    assert_values_add_up(reply, predict(ROWS[:40]))
    assert reply["baseline_mean"] == pytest.approx(predict(ROWS).mean())
    assert (np.sign(reply["values"]) == np.sign(scale_reply["values"])).all()
    zero_rows = ROWS[predict(ROWS) == 0]
    assert_values_add_up(explanation.attributions(ROWS[:40], baseline=zero_rows, units="outcome"), predict(ROWS[:40]))


def test_frames_files_and_batches_have_the_standard_errors(explanation, tmp_path):
    reply, frame = explanation.attributions(ROWS[:3], top=1), explanation.attributions(ROWS[:3], top=1, as_frame=True)
    assert list(frame) == ["prediction", "reason_1", "value_1", "standard_error_1"]
    assert frame.standard_error_1.tolist() == [reasons[0]["standard_error"] for reasons in reply["reasons"]]
    explanation.batch(ROWS[:3], tmp_path / "reasons.parquet", top=1)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "reasons.parquet"), frame)
    table = pd.read_csv(io.BytesIO(explanation.attributions(ROWS[:3], format="csv")))
    errors = table[[f"{name}_standard_error" for name in FEATURES]]
    np.testing.assert_allclose(errors, explanation.attributions(ROWS[:3])["standard_errors"])


def test_what_comes_from_the_surrogate_has_a_warning(explanation):
    reply = explanation.attributions(ROWS[:2], basis="surrogate")
    assert [warning["code"] for warning in reply["warnings"]] == ["surrogate_reasons"]
    assert "standard_errors" not in reply
    reply = explanation.attributions(ROWS[:2], interactions=1)
    assert [warning["code"] for warning in reply["warnings"]] == ["surrogate_interactions"]


def test_cost_estimate_grows_with_the_budget():
    seconds = [AttributionRequest(max_model_rows=count).estimate_seconds() for count in (None, 100, 100_000)]
    assert seconds[0] < seconds[1] < seconds[2]
