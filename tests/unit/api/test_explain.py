"""The library without a service, and its parity with a service."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

import functree
from functree_client import Client

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=400), "b": RNG.normal(size=400), "plan": RNG.choice(["x", "y"], 400)})
ARGUMENTS = {"probe_rows": 3000, "options": {"seed": 3}}


def predict_interaction(rows):
    return (rows["a"] * rows["b"] + (rows["plan"] == "x")).to_numpy()


@pytest.fixture(scope="module")
def pipeline():
    encoder = make_column_transformer((OneHotEncoder(), ["plan"]), remainder="passthrough")
    steps = make_pipeline(encoder, PolynomialFeatures(interaction_only=True), LogisticRegression())
    return steps.fit(X, np.where(predict_interaction(X) + RNG.logistic(size=400) > 0.5, "yes", "no"))


@pytest.fixture(scope="module")
def explanation(pipeline):
    return functree.explain(X, predict=pipeline.predict_proba, **ARGUMENTS)


def test_a_classifier_is_explained_by_its_probabilities(explanation):
    report = explanation.report()
    assert (report["source"], report["scale"]) == ("probes", "logit")
    assert report["outputs"][0]["positive_class"] == "yes"
    assert explanation.strengths(limit=1)[0]["features"] == ["a", "b"]


def test_every_reply_equals_that_of_the_service(service, pipeline):
    explanation = functree.explain(X, model=pipeline, **ARGUMENTS)
    with Client(service.url) as client:
        remote = client.explain(X, model=pipeline, **ARGUMENTS)
        # Only the object itself can be checked against its predictions.
        assert remote.report() | {"id": None, "model": None} == explanation.report() | {"model": None}
        for run_query in (
            lambda result: result.strengths(min_order=2),
            lambda result: result.partial_dependence("a", given="plan"),
            lambda result: result.interaction(["a", "b"], grid={"a": [0, 1]}, points=4),
            lambda result: result.ale("b"),
            lambda result: result.predict(X[:5]).tolist(),
            lambda result: result.attributions(X[:5], interactions=1),
            lambda result: result.search(data=X[:100]),
            lambda result: result.bootstrap(replicates=2, variants=[{"name": "same"}]),
        ):
            assert run_query(remote) == run_query(explanation)
        rules = {"max_change": 0.1}
        remote_result = client.compare(remote, remote, rules=rules).result
    local_result = functree.compare(explanation, explanation, rules=rules).result
    assert remote_result | {"base": None, "candidate": None} == local_result


def test_loaded_explanation_gives_the_same_replies(explanation, tmp_path):
    explanation.save(tmp_path / "march.json")
    loaded = functree.load(tmp_path / "march.json")
    assert loaded.report() == explanation.report()
    assert loaded.interaction(["a", "b"]) == explanation.interaction(["a", "b"])
    with pytest.raises(ValueError, match="saved file does not hold them"):
        loaded.bootstrap()


def test_a_comparison_names_a_new_interaction():
    base = functree.explain(X, predict=lambda rows: rows["a"] + rows["b"], **ARGUMENTS)
    candidate = functree.explain(X, predict=lambda rows: rows["a"] * (1 + rows["b"]), **ARGUMENTS)
    comparison = functree.compare(base, candidate, rules={"max_new_interaction": 0.1})
    assert not comparison.passed
    assert comparison.result["violations"][0]["features"] == ["a", "b"]


def test_model_scores_the_rows_of_a_file_and_progress_is_reported(tmp_path):
    X.to_csv(tmp_path / "rows.csv", index=False)
    progress_updates = []
    explanation = functree.explain(
        tmp_path / "rows.csv",
        predict=predict_interaction,
        progress=lambda *step: progress_updates.append(step),
        **ARGUMENTS,
    )
    assert explanation.strengths()[0]["features"] == ["a", "b"]
    fractions = [fraction for _, fraction in progress_updates]
    assert (fractions, progress_updates[-1]) == (sorted(fractions), ("done", 1.0))


def test_notebook_repr_wraps_the_page_in_an_iframe(explanation):
    html = explanation._repr_html_()
    assert html.startswith("<iframe sandbox")
    assert html.count("<") == 2


@pytest.mark.parametrize(
    ("arguments", "error", "expected_message"),
    [
        ({}, TypeError, "exactly one"),
        ({"model": {"url": "anywhere"}}, TypeError, "served model"),
        ({"model": 3}, TypeError, "fitted model"),
        ({"target": "c"}, ValueError, "no column 'c'"),
        ({"target": "a", "options": {"max_ordr": 1}}, ValueError, "did you mean 'max_order'"),
    ],
)
def test_invalid_arguments_raise_a_descriptive_error(arguments, error, expected_message):
    with pytest.raises(error, match=expected_message):
        functree.explain(X, **arguments)


def test_integers_name_columns_and_classes_and_a_scalar_equals_a_list():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({7: rng.normal(size=200), 8: rng.integers(3, size=200)})
    explanation = functree.explain(rows, target=rows[8], classes=[0, 1, 2], options={"trees": 1})
    assert explanation.strengths(output=2) == explanation.strengths(output="2")
    for run_query in (explanation.ale, explanation.ice, explanation.regions):
        assert run_query(7) == run_query("7")
    assert explanation.partial_dependence(7, given={8: 1}) == explanation.partial_dependence(7, given={8: [1]})
