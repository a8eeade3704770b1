import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from functree import FunctionTreeClassifier, FunctionTreeRegressor, explain, load


@parametrize_with_checks([FunctionTreeRegressor(), FunctionTreeClassifier(trees=1)])
@pytest.mark.slow
def test_scikit_learn_estimator_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", [FunctionTreeRegressor, FunctionTreeClassifier])
def test_column_name_validation_follows_scikit_learn(estimator):
    check_dataframe_column_names_consistency(estimator.__name__, estimator())


@pytest.fixture(scope="module")
def data():
    """Rows whose outcome is a × b, plus a step for one kind and a step where c is missing."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (800, 3)), columns=["a", "b", "c"])
    x["c"] = x.c.mask(rng.random(len(x)) < 0.2)
    x["kind"] = rng.choice(["p", "q", "r"], len(x))
    y = 4 * x.a * x.b + 2 * (x.kind == "p") + x.c.isna() + rng.normal(0, 0.05, len(x))
    return x, y.rename("price")


@pytest.fixture(scope="module")
def regressor(data):
    return FunctionTreeRegressor().fit(*data)


def get_top_features(estimator, limit, **options):
    return [effect["features"] for effect in estimator.strengths(**options)[:limit]]


def test_strengths_use_frame_column_names(regressor):
    assert get_top_features(regressor, 3) == [["a", "b"], ["kind"], ["c"]]
    assert get_top_features(regressor, 2, max_order=1) == [["kind"], ["c"]]
    assert regressor.fidelity_["price"]["r2"] > 0.99
    assert regressor.warnings_ == []


def test_partial_dependence_matches_scikit_learn_brute_force(regressor, data):
    expected = partial_dependence(regressor, data[0], ["a", "b"], grid_resolution=4, method="brute")
    grid = dict(zip("ab", expected["grid_values"], strict=True))
    (actual,) = regressor.partial_dependence(["a", 1], grid=grid)["slices"]
    assert np.ptp(actual["values"] - expected["average"][0]) < 1e-9


def test_grids_use_input_labels_and_end_with_the_missing_value(regressor):
    slices = regressor.interaction(["a", "b"], given="kind", points=5)["slices"]
    assert [grid_slice["given"]["kind"] for grid_slice in slices] == ["p", "q", "r"]
    assert slices[0]["values"].shape == slices[0]["support"].shape == (5, 5)
    assert regressor.partial_dependence("c")["axes"][0]["values"][-1] is None
    steps = regressor.ale("kind")["slices"][0]["values"]
    np.testing.assert_allclose(steps - steps[2], [2, 0, 0], atol=0.05)


def test_attributions_sum_to_the_prediction(regressor, data):
    reply = regressor.attributions(data[0][:9])
    total = reply["base"] + reply["values"].sum(axis=1)
    np.testing.assert_allclose(total, regressor.predict(data[0][:9]))
    assert reply["features"] == ["a", "b", "c", "kind"]


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda x: pl.from_pandas(x).cast({"kind": pl.Enum(["r", "unused", "q", "p"])}),
        lambda x: x.astype({"kind": "category", "c": "Float64"}),
        lambda x: x.astype(object),
        lambda x: x.to_numpy(),
        lambda x: x.to_numpy().tolist(),
    ],
)
def test_predictions_do_not_depend_on_container_type(regressor, data, convert):
    np.testing.assert_array_equal(regressor.predict(convert(data[0])), regressor.predict(data[0]))


@pytest.mark.parametrize(
    ("values", "expected_type", "expected_values"),
    [
        (pd.array([True, False, None], dtype="boolean"), "categorical", [False, True, None]),
        (pd.Categorical([30, 10, None]), "categorical", [10, 30, None]),
        (pd.cut([1, 7, np.nan], [0, 5, 9]), "categorical", ["(0, 5]", "(5, 9]", None]),
        (pd.array([3, 1, None], dtype="Int64"), "numeric", [1, 3, None]),
        (pd.to_timedelta(["1min", "2s", None]), "numeric", [2, 60, None]),
        ([dt.date(2024, 3, 1), dt.date(2024, 1, 1), None], "date", ["2024-01-01", "2024-03-01", None]),
        ([dt.time(9), dt.time(8, 30), None], "time", ["08:30:00", "09:00:00", None]),
        (
            pd.to_datetime(["2024-01-01 06:00", "2024-01-01 01:00", None]),
            "datetime",
            ["2024-01-01T01:00:00", "2024-01-01T06:00:00", None],
        ),
        (
            pd.to_datetime(["2024-01-01 06:00+01:00", "2024-01-01 01:00+01:00", None]),
            "datetime",
            ["2024-01-01T00:00:00", "2024-01-01T05:00:00", None],
        ),
    ],
)
def test_each_dtype_maps_to_its_feature_type(values, expected_type, expected_values):
    row_indices = np.arange(90) % 3
    x = pd.DataFrame({"v": values}).iloc[row_indices]
    estimator = FunctionTreeRegressor().fit(x, row_indices * 2.5)
    (actual_axis,) = estimator.partial_dependence("v")["axes"]
    assert (actual_axis["type"], actual_axis["values"]) == (expected_type, expected_values)


def test_an_unseen_category_gets_a_neutral_value_and_a_warning(regressor, data):
    row = data[0][:1]
    with pytest.warns(UserWarning, match="never saw"):
        (prediction,) = regressor.predict(row.assign(kind="s"))
    assert regressor.predict(row.assign(kind="q")) < prediction < regressor.predict(row.assign(kind="p"))


def test_strengths_issues_the_fit_warnings(data):
    estimator = FunctionTreeRegressor().fit(data[0], np.random.default_rng(1).normal(size=800))
    with pytest.warns(UserWarning, match="nothing to explain"):
        assert estimator.strengths() == []


@pytest.mark.filterwarnings("ignore:The tree for")
@pytest.mark.parametrize("constraint", [{"max_order": 1}, {"forbid": [["a", 1]]}])
def test_constraint_excludes_the_pair(data, constraint):
    estimator = FunctionTreeRegressor(**constraint).fit(*data)
    assert ["a", "b"] not in get_top_features(estimator, None)
    assert get_top_features(estimator, 1) == [["kind"]]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"max_order": 0}, "max_order"),
        ({"max_nodes": 0}, "max_nodes"),
        ({"smoother": "spline"}, "local_linear"),
        ({"smoother": {"kinds": "auto"}}, "Did you mean 'kind'"),
        ({"categorical": [4]}, "column position"),
        ({"one_hot": {"group": ["a", "z"]}}, "no column 'z'"),
    ],
)
def test_invalid_parameter_error_identifies_the_cause(data, parameters, message):
    with pytest.raises(ValueError, match=message):
        FunctionTreeRegressor(**parameters).fit(*data)


def test_estimator_is_unfitted_before_fit_and_after_a_failed_fit(data):
    estimator = FunctionTreeClassifier()
    with pytest.raises(NotFittedError):
        estimator.partial_dependence("a")
    estimator.fit(data[0], data[1] > 0)
    with pytest.raises(ValueError, match="Too few rows"):
        estimator.fit(data[0][:4], list("abab"))
    with pytest.raises(NotFittedError):
        estimator.predict(data[0])


def test_threads_and_pickling_do_not_change_strengths(regressor, data):
    restored = pickle.loads(pickle.dumps(FunctionTreeRegressor(n_jobs=2).fit(*data)))
    assert restored.strengths() == regressor.strengths()


def test_report_is_lazy_and_unaffected_by_later_input_mutation(data):
    x, y = data[0].to_numpy()[:, :2].astype(float), data[1].to_numpy().copy()
    expected = FunctionTreeRegressor().fit(x, y).explanation_.report()
    estimator = FunctionTreeRegressor().fit(x, y)
    estimator.predict(x)
    assert "explanation_" not in vars(estimator)
    x[:], y[:] = 0.0, np.arange(len(y))
    assert estimator.explanation_.report() == expected
    assert estimator.fidelity_ == {"y": expected["outputs"][0]["fidelity"]}
    assert estimator.explanation_ is estimator.explanation_


def test_refit_replaces_report_and_warnings(data):
    estimator = FunctionTreeRegressor(trees=1)
    assert not hasattr(estimator, "warnings_")
    assert estimator.fit(*data).warnings_ == []
    estimator.fit(data[0], np.random.default_rng(1).normal(size=800))
    assert [warning["code"] for warning in estimator.warnings_] == ["nothing_to_explain"]
    assert estimator.explanation_.strengths() == []


def test_grid_search_over_a_pipeline_selects_pair_interactions(data):
    encoder = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["kind"]), remainder=StandardScaler(), verbose_feature_names_out=False
    )
    steps = [("encode", encoder.set_output(transform="pandas")), ("tree", FunctionTreeRegressor())]
    search = GridSearchCV(Pipeline(steps), {"tree__max_order": [1, 2]}, cv=2).fit(*data)
    assert search.best_params_ == {"tree__max_order": 2}
    with pytest.warns(UserWarning, match="kind_p"):
        assert get_top_features(search.best_estimator_["tree"], 2) == [["a", "b"], ["kind"]]


def test_a_classifier_recovers_the_log_odds_in_a_grid_search():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3000, 3))
    probability = expit(6 * x[:, 0] * x[:, 1])
    y = np.where(rng.random(len(x)) < probability, "yes", "no")
    pipeline = Pipeline([("scale", StandardScaler()), ("tree", FunctionTreeClassifier())])
    search = GridSearchCV(pipeline, {"tree__max_order": [1, 2]}, cv=2, scoring="neg_log_loss")
    assert np.abs(search.fit(x, y).predict_proba(x)[:, 1] - probability).mean() < 0.04
    assert get_top_features(search.best_estimator_["tree"], 1) == [["x0", "x1"]]


def test_each_of_three_classes_is_an_output_named_by_its_label(data):
    x = data[0]
    y = np.where(x.kind == "p", 10, np.where(x.a > 0, 9, 2))
    classifier = FunctionTreeClassifier().fit(x, y)
    assert classifier.classes_.tolist() == [2, 9, 10]
    assert classifier.score(x, y) > 0.97
    assert get_top_features(classifier, 1, output=10) == [["kind"]]
    assert classifier.partial_dependence("a")["output"] == "2"


def test_integer_that_is_both_label_and_position_warns(data):
    x = data[0].set_axis([1, 2, 3, 4], axis=1)
    estimator = FunctionTreeRegressor(trees=1).fit(x, data[1])
    with pytest.warns(UserWarning, match=r"both a label and a position.*'x0'"):
        assert estimator.partial_dependence(1)["axes"][0]["feature"] == "x1"
    with pytest.raises(ValueError, match=r"4 is a column's label.*'x3'"):
        estimator.partial_dependence(4)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, lambda x: np.c_[x["code"]]])
def test_codes_of_eighteen_digits_are_distinct_levels(convert):
    kinds = np.arange(90) % 3
    x = convert({"code": 10**17 + kinds})
    estimator = FunctionTreeRegressor(categorical=[0]).fit(x, kinds**2)
    assert estimator.partial_dependence(0)["axes"][0]["values"] == [10**17 + k for k in range(3)]
    np.testing.assert_allclose(estimator.predict(x), kinds**2, atol=0.01)


def test_estimator_strengths_match_explain(regressor, data):
    assert regressor.strengths() == explain(data[0], target=data[1], progress=False).strengths()


def test_outcome_keeps_its_name_when_a_column_has_the_same_name(data):
    estimator = FunctionTreeRegressor(trees=1).fit(data[0].rename(columns={"b": "y"}), [*data[1]])
    assert list(estimator.fidelity_) == ["y"]
    assert get_top_features(estimator, 1, output="y") == [["a", "y"]]


def test_count_predictions_scale_with_exposure():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.uniform(-1, 1, 3000), "years": rng.uniform(0.2, 5, 3000)})
    rate = np.exp(1 + x.a)
    y = rng.poisson(rate * x.years)
    by_column = FunctionTreeRegressor(loss="poisson", trees=1).fit(x, y, exposure="years")
    by_values = FunctionTreeRegressor(trees=1).fit(x[["a"]], y, exposure=x.years)
    assert np.abs(by_values.predict(x[["a"]]) / rate - 1).mean() < 0.05
    np.testing.assert_allclose(by_column.predict(x), by_values.predict(x[["a"]], exposure=x.years))
    assert get_top_features(by_column, None) == [["a"]]


def test_entity_constant_column_is_not_a_top_effect_with_group_by():
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(200), 5)
    x = pd.DataFrame({"income": rng.normal(size=200)[patient], "dose": rng.normal(size=1000)})
    y = x.dose + rng.normal(size=200)[patient] + rng.normal(0, 0.1, 1000)
    estimator = FunctionTreeRegressor(trees=1).fit(x, y, group_by=patient)
    assert estimator.fidelity_["dose"]["r2"] < 0.7
    assert get_top_features(estimator, 1) == [["dose"]]


def test_explanation_with_max_nodes_above_the_service_limit_can_be_loaded(data, tmp_path):
    explanation = FunctionTreeRegressor(max_nodes=5000, trees=1).fit(*data).explanation_
    explanation.save(tmp_path / "saved.json")
    assert load(tmp_path / "saved.json").report() == explanation.report()
