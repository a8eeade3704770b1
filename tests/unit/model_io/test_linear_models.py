"""Linear models are exact function trees, as objects and as files, and extrapolate as the model does."""

import json
import pickle
import sqlite3

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model as lm
from sklearn import preprocessing as pp
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import BaggingRegressor, RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, SVR, LinearSVC

import functree
from functree.model_io.loader import load_model_file, load_model_object
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import read_rows
from tests.unit.model_io.test_saved_models import predict_with_matched

pytestmark = pytest.mark.filterwarnings("ignore")

RNG = np.random.default_rng(0)
NUMBERS = pd.DataFrame({"age": RNG.normal(50, 10, 200), "debt": RNG.exponential(3, 200), "visits": RNG.poisson(2, 200)})
ROWS = NUMBERS.assign(debt=NUMBERS.debt.where(RNG.random(200) < 0.9), plan=RNG.choice(list("xyz"), 200))
SCORES = (NUMBERS.age - 50) / 10 + NUMBERS.debt / 3 - 1 + (ROWS.plan == "x") + RNG.normal(size=200)
AMOUNTS, FLAGS, GRADES = np.exp(SCORES / 3), SCORES > 0, np.digitize(SCORES, [-0.5, 1])
FAR_NUMBERS = NUMBERS[:40] * RNG.uniform(-5, 5, (40, 3)).round()
FAR_ROWS = FAR_NUMBERS.mask(RNG.random((40, 3)) < 0.1).assign(plan=RNG.choice(["x", "z", "new", np.nan], 40))
FAR_ROWS["plan"] = FAR_ROWS.plan.replace("nan", np.nan)
OPTIONS = {"progress": False, "n_jobs": 1}


def build_columns(*numeric_steps):
    levels = make_pipeline(SimpleImputer(strategy="most_frequent"), pp.OneHotEncoder(handle_unknown="ignore"))
    numbers = make_pipeline(SimpleImputer(), *numeric_steps)
    return make_column_transformer((numbers, list(NUMBERS)), (levels, ["plan"]), sparse_threshold=0)


def predict_natively(model, rows):
    method = next(name for name in ("predict_proba", "decision_function", "predict") if hasattr(model, name))
    values = getattr(model, method)(rows).reshape(len(rows), -1)
    return values[:, 1:] if method == "predict_proba" and values.shape[1] == 2 else values


def load_file(model, rows):
    return load_model_file(pickle.dumps(model), read_rows(rows), ExplainRequest())[0]


def assert_exact(matched, model, rows, link):
    assert (matched.model.exact, matched.scoring, matched.source.link) == (True, None, link)
    np.testing.assert_allclose(predict_with_matched(matched, rows), predict_natively(model, rows), 1e-8, 1e-9)


@pytest.mark.parametrize(
    ("estimator", "target", "link"),
    [
        (lm.LinearRegression(), np.c_[SCORES, AMOUNTS], "identity"),
        (lm.RidgeCV(), SCORES, "identity"),
        (lm.ElasticNetCV(cv=2, alphas=3), SCORES, "identity"),
        (lm.SGDRegressor(random_state=0), SCORES, "identity"),
        (lm.HuberRegressor(), SCORES, "identity"),
        (lm.BayesianRidge(), SCORES, "identity"),
        (lm.QuantileRegressor(alpha=0), SCORES, "identity"),
        (SVR(kernel="linear"), SCORES, "identity"),
        (lm.GammaRegressor(), AMOUNTS, "log"),
        (lm.TweedieRegressor(power=1.5), AMOUNTS, "log"),
        (lm.TweedieRegressor(), AMOUNTS, "identity"),
        (lm.LogisticRegression(), GRADES, "softmax"),
        (LinearDiscriminantAnalysis(), FLAGS, "logit"),
        (lm.SGDClassifier("log_loss", alpha=0.1, random_state=0), GRADES, "one_vs_rest"),
        (OneVsRestClassifier(lm.LogisticRegression()), GRADES, "one_vs_rest"),
        (LinearSVC(), GRADES, "unknown"),
        (SVC(kernel="linear"), FLAGS, "unknown"),
        (TransformedTargetRegressor(lm.Ridge(), func=np.log, inverse_func=np.exp), AMOUNTS, "log"),
        (BaggingRegressor(lm.Ridge(), 3, max_features=2, random_state=0), SCORES, "identity"),
        (MultiOutputRegressor(lm.PoissonRegressor()), np.c_[AMOUNTS, FLAGS], "log"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_each_estimator_is_exact_on_its_link(estimator, target, link):
    model = estimator.fit(rows := (NUMBERS - NUMBERS.mean()) / NUMBERS.std(), target)
    for matched in (load_file(model, rows), load_model_object(model, rows, read_rows(rows), ExplainRequest())[0]):
        assert_exact(matched, model, FAR_NUMBERS / 10, link)


@pytest.mark.parametrize(
    "steps",
    [
        [build_columns(pp.RobustScaler(), pp.PolynomialFeatures(3))],
        [build_columns(), pp.PolynomialFeatures(), pp.StandardScaler(), SelectKBest(f_regression, k=9)],
        [build_columns(pp.StandardScaler()), PCA(4, whiten=True)],
        [build_columns(pp.KBinsDiscretizer(3))],
        [build_columns(SimpleImputer(missing_values=0), pp.MinMaxScaler(clip=True))],
    ],
    ids=["powers", "products", "projection", "bins", "sentinel and clipping"],
)
def test_steps_are_exact_far_outside_the_table(steps):
    model = make_pipeline(*steps, lm.Ridge()).fit(ROWS, SCORES)
    assert_exact(load_file(model, ROWS), model, FAR_ROWS, "identity")


@pytest.mark.parametrize(
    "steps",
    [
        *([pp.SplineTransformer(extrapolation=mode)] for mode in ("constant", "linear", "continue", "periodic")),
        [pp.PolynomialFeatures(include_bias=False), pp.QuantileTransformer(n_quantiles=20)],
    ],
)
def test_a_file_with_curved_steps_is_scored(steps):
    model = make_pipeline(build_columns(*steps), lm.Ridge()).fit(ROWS, SCORES)
    matched = load_file(model, ROWS)
    assert "not known to be piecewise linear" in matched.scoring.reason
    np.testing.assert_allclose(predict_with_matched(matched, FAR_ROWS), predict_natively(model, FAR_ROWS), 1e-8)


def test_trees_behind_mixed_columns_are_still_rejected():
    model = make_pipeline(pp.PolynomialFeatures(), RandomForestRegressor(1)).fit(NUMBERS, SCORES)
    with pytest.raises(functree.InputError, match="PolynomialFeatures"):
        load_file(model, NUMBERS)


@pytest.mark.parametrize(("step", "source"), [(pp.StandardScaler(), "model"), (pp.PowerTransformer(), "probes")])
def test_a_poisson_model_is_explained_on_its_link_without_interactions(step, source):
    model = make_pipeline(step, lm.PoissonRegressor(alpha=0)).fit(NUMBERS, AMOUNTS)
    explanation = functree.explain(NUMBERS, model=model, probe_rows=1000, options={"max_nodes": 4}, **OPTIONS)
    assert (explanation.report()["source"], explanation.report()["scale"]) == (source, "log")
    assert all(effect["strength"] < 0.01 for effect in explanation.strengths(min_order=2))


@pytest.fixture(scope="module")
def classifier():
    steps = build_columns(pp.StandardScaler(), pp.PolynomialFeatures())
    return make_pipeline(steps, lm.LogisticRegression()).fit(ROWS, FLAGS)


@pytest.fixture(scope="module")
def explanation(classifier):
    return functree.explain(ROWS, model=pickle.dumps(classifier), **OPTIONS)


def test_queries_extrapolate(classifier, explanation):
    expected = classifier.decision_function(FAR_ROWS)
    reasons = explanation.attributions(FAR_ROWS)
    np.testing.assert_allclose(reasons["base"] + np.sum(reasons["values"], axis=1), expected)
    curve = explanation.partial_dependence("age", grid={"age": [-500, 900]})
    means = [classifier.decision_function(ROWS.assign(age=age)).mean() for age in (-500, 900)]
    np.testing.assert_allclose(np.diff(curve["slices"][0]["values"]), np.diff(means))
    FAR_ROWS.to_sql("data", connection := sqlite3.connect(":memory:"))
    np.testing.assert_allclose(np.ravel(connection.execute(explanation.sql()).fetchall()), expected)
    connection.close()


def test_model_columns_map_renamed_columns_to_a_pipeline(classifier):
    rows = ROWS.add_prefix("my ")
    renamed = functree.explain(rows[rows.columns[::-1]], model=classifier, model_columns=list(rows), **OPTIONS)
    assert renamed.report()["source"] == "model"
    np.testing.assert_allclose(renamed.predict(rows), classifier.decision_function(ROWS))


def test_the_report_and_the_page_call_the_tree_exact(explanation, tmp_path):
    assert {effect["basis"] for effect in explanation.strengths()} == {"exact"}
    assert explanation.evaluate(ROWS.assign(y=FLAGS), target="y").result["basis"] == "exact"
    assert "surrogate_drift" not in str(explanation.drift(ROWS[:100]).result["warnings"])
    explanation.save(tmp_path / "page.html")
    assert "This tree equals the model." in (tmp_path / "page.html").read_text()


def test_a_bootstrap_fits_a_tree_to_the_model():
    model, options = lm.Ridge().fit(NUMBERS, SCORES), {"max_nodes": 2}
    explanation = functree.explain(NUMBERS, model=model, probe_rows=600, options=options, **OPTIONS)
    assert "age" in str(explanation.bootstrap(replicates=2, variants=[{"name": "same"}]))


def test_stored_forms_extrapolate_and_have_a_new_format_version(classifier, explanation, tmp_path):
    explanation.save(saved_path := tmp_path / "saved.json")
    functree.export_model(classifier, ROWS, model_path := tmp_path / "model.json")
    assert json.loads(saved_path.read_text())["tree"]["format_version"] == 2
    assert json.loads(model_path.read_text())["format_version"] == explanation.tree()["format_version"] == 2
    exported = functree.explain(ROWS, model=model_path, **OPTIONS)
    for restored in (functree.load(saved_path), pickle.loads(pickle.dumps(explanation)), exported):
        np.testing.assert_allclose(restored.predict(FAR_ROWS), classifier.decision_function(FAR_ROWS))


@pytest.mark.parametrize("change", [{"parent": 99}, {"feature": 9}, {"knots": [1, 1]}, {"values": [0, 1e308]}])
def test_a_damaged_export_is_rejected(change, tmp_path):
    functree.export_model(lm.Ridge().fit(NUMBERS, SCORES), NUMBERS, path := tmp_path / "model.json")
    (record := json.loads(path.read_text()))["outputs"][0]["function_nodes"][0] |= change
    with pytest.raises(functree.InputError, match="damaged"):
        load_model_file(json.dumps(record).encode(), read_rows(NUMBERS), ExplainRequest())


def test_rows_that_the_model_rejects_get_no_prediction(explanation):
    columns = make_column_transformer((pp.OneHotEncoder(), ["plan"]), remainder=pp.StandardScaler())
    model = make_pipeline(columns, lm.LogisticRegression()).fit(rows := ROWS.dropna(), FLAGS[rows.index])
    strict = functree.explain(rows, model=model, **OPTIONS)
    with pytest.raises(functree.InputError, match="Row 1 has an unknown level of 'plan'"):
        strict.predict(rows.assign(plan="new"))
    with pytest.raises(functree.InputError, match="a missing value of 'age'"):
        strict.predict({"age": None, "debt": 1, "visits": 2, "plan": "x"})
    with pytest.raises(functree.InputError, match="an infinite value of 'age'"):
        explanation.predict(rows.assign(age=np.inf))
    with pytest.raises(functree.InputError, match="a missing value of 'debt'"):
        load_file(model, ROWS)
    ROWS.to_sql("data", connection := sqlite3.connect(":memory:"))
    assert [value is None for (value,) in connection.execute(strict.sql())] == ROWS.debt.isna().tolist()
    connection.close()
    assert "rejected_rows" in str(functree.compare(explanation, strict).result["warnings"])


def test_one_vs_rest_reasons_add_up_to_the_normalized_probability():
    model = OneVsRestClassifier(lm.LogisticRegression()).fit(NUMBERS, GRADES)
    reasons = functree.explain(NUMBERS, model=model, **OPTIONS).attributions(NUMBERS[:5], output="2", units="outcome")
    np.testing.assert_allclose(reasons["base"] + np.sum(reasons["values"], 1), model.predict_proba(NUMBERS[:5])[:, 2])


def test_a_table_in_other_units_is_rejected():
    model = make_pipeline(pp.StandardScaler().set_output(transform="pandas"), lm.LogisticRegression()).fit(
        NUMBERS, FLAGS
    )
    for rows in (NUMBERS.assign(age=NUMBERS.age * 12), model[0].transform(NUMBERS)):
        with pytest.raises(functree.InputError, match="scaler does not fit the values of 'age'"):
            load_file(model, rows)
    with pytest.raises(functree.InputError, match="same extreme prediction"):
        load_file(model[1], NUMBERS)
    assert not load_file(model, NUMBERS[NUMBERS.age > 55]).notices
    assert [notice.code for notice in load_file(model[1], model[0].transform(NUMBERS)).notices] == ["units_unchecked"]
