"""Labels, weights and training rows, which evaluations and comparisons read in the same way."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier

import functree
from functree import InputError
from tests.unit.model_io.fitted_models import make_xgboost

FAST_OPTIONS = {"options": {"trees": 1, "max_nodes": 4}}


def make_rows(seed, row_count=600):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(row_count, 3)), columns=list("abc"))
    y = (rng.random(row_count) < expit(2 * x.a + x.b)).astype(int)
    return x, y, rng.uniform(0.2, 3, row_count)


X, Y, WEIGHTS = make_rows(0)
TEST_X, TEST_Y, TEST_WEIGHTS = make_rows(1)


def fit_classifier(y, x=X):
    return GradientBoostingClassifier(n_estimators=15, max_depth=2, random_state=0).fit(x, y)


def explain_classifier(y, **options):
    return functree.explain(X, model=fit_classifier(y), **options)


def get_warning_codes(result):
    return [warning["code"] for warning in result["warnings"]]


def get_confirmed_effects(result):
    (output,) = result["outputs"]
    return [" ".join(effect["features"]) for effect in output["effects"] if effect["confirmed"]]


SOURCES = {
    "trees": explain_classifier,
    "target": lambda y: functree.explain(X, target=y, classes=np.unique(y), **FAST_OPTIONS),
    "probes": lambda y: functree.explain(X, predict=fit_classifier(y).predict_proba, probe_rows=2000, **FAST_OPTIONS),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("trained", "observed"),
    [((0, 1), (1, 2)), ((1, 2), (2, 3)), ((0, 1), (-1, 1)), (("bad", "good"), ("good", "great"))],
)
def test_partly_matching_labels_are_rejected_until_classes_maps_them(source, trained, observed):
    explanation = SOURCES[source](np.array(trained)[Y])
    labels = np.array(observed)[TEST_Y]
    with pytest.raises(InputError, match=r"holds the labels .* Give `classes`"):
        explanation.evaluate(TEST_X, target=labels)
    mapped = explanation.evaluate(TEST_X, target=labels, classes=observed).result["metrics"]
    expected = explanation.evaluate(TEST_X, target=np.array(trained)[TEST_Y]).result["metrics"]
    assert mapped == expected and mapped["auc"] > 0.8


def test_shifted_labels_are_rejected_where_the_class_names_are_unknown(tmp_path):
    unnamed = functree.explain(X, predictions=expit(X.a), **FAST_OPTIONS)
    explain_classifier(Y + 1).save(path := tmp_path / "earlier.json")
    record = json.loads(path.read_text())
    del record["classes"]
    path.write_text(json.dumps(record))
    for explanation, first_label in ((unnamed, 0), (functree.load(path), 1)):
        assert explanation.evaluate(TEST_X, target=TEST_Y + first_label).result["metrics"]["auc"] > 0.8
        with pytest.raises(InputError, match="Give `classes`"):
            explanation.evaluate(TEST_X, target=TEST_Y + first_label + 1)


@pytest.mark.parametrize("explained", [None, [1, 2], [1]])
def test_shifted_labels_of_three_classes_are_rejected_whichever_are_explained(explained):
    forest = RandomForestClassifier(5, max_depth=3, random_state=0).fit(X, Y + (X.b > 1))
    explanation = functree.explain(X, model=forest, classes=explained)
    y = TEST_Y + (TEST_X.b > 1)
    with pytest.raises(InputError, match="classes are '0', '1', '2'"):
        explanation.evaluate(TEST_X, target=y + 1)
    outputs = explanation.evaluate(TEST_X, target=y + 1, classes=[1, 2, 3]).result["outputs"]
    (output,) = (output for output in outputs if output["positive_class"] == "1")
    expected = metrics.roc_auc_score(y == 1, forest.predict_proba(TEST_X)[:, 1])
    assert output["metrics"]["auc"] == pytest.approx(expected)


def test_a_model_of_shuffled_labels_fails_once_shifted_outcomes_are_mapped():
    sides = [explain_classifier(y) for y in (Y, np.random.default_rng(0).permutation(Y))]
    with pytest.raises(InputError, match="Give `classes`"):
        functree.compare(*sides, data=TEST_X, target=TEST_Y + 1)
    result = functree.compare(*sides, data=TEST_X, target=TEST_Y + 1, classes=[1, 2]).result
    assert (result["passed"], result["loss"]["verdict"]) == (False, "worse")


def test_sides_that_explain_different_classes_are_rejected_until_mapped():
    sides, rules = (explain_classifier(Y), explain_classifier(Y + 1)), {"max_change": 0.01}
    with pytest.raises(InputError, match="the class '1' and the candidate the class '2'"):
        functree.compare(*sides, rules=rules)
    assert functree.compare(*sides, rules=rules, classes=[1, 2]).passed
    loss = functree.compare(*sides, data=TEST_X, target=TEST_Y, classes=[0, 1]).result["loss"]
    assert loss["increase"] == 0
    opposite = explain_classifier(1 - Y, classes=[1, 0])
    with pytest.raises(InputError, match="Explain both with the same `classes`"):
        functree.compare(sides[0], opposite, rules=rules, classes=[0, 1])


def test_classes_follows_the_order_of_the_base():
    y, test_y = Y + (X.b > 1), TEST_Y + (TEST_X.b > 1)
    sides = explain_classifier(y), explain_classifier(2 - y, classes=[2, 1, 0])
    result = functree.compare(*sides, data=TEST_X, target=test_y + 1, classes=[1, 2, 3]).result
    assert result["loss"]["increase"] == pytest.approx(0, abs=0.01)


def test_rows_without_the_weights_column_are_rejected_unless_declared_unweighted():
    model, rows = fit_classifier(Y), TEST_X.assign(y=TEST_Y)
    weighted = functree.explain(X.assign(w=WEIGHTS), model=model, weights="w")
    unweighted = functree.explain(X, model=model)

    def get_evaluation_loss(data, **options):
        return weighted.evaluate(data, target="y", **options).result["metrics"]["loss"]

    def get_comparison_loss(data, **options):
        comparison = functree.compare(unweighted, weighted, data=data, target="y", **options)
        return comparison.result["metrics"]["base"]["loss"]

    for get_loss in (get_evaluation_loss, get_comparison_loss):
        with pytest.raises(InputError, match=r"no column 'w'.*`unweighted`"):
            get_loss(rows)
        with pytest.raises(InputError, match="not both"):
            get_loss(rows, weights=TEST_WEIGHTS, unweighted=True)
        for data, options, weights in (
            (rows, {"unweighted": True}, None),
            (rows.assign(w=TEST_WEIGHTS), {}, TEST_WEIGHTS),
            (rows, {"weights": TEST_WEIGHTS}, TEST_WEIGHTS),
        ):
            expected = metrics.log_loss(TEST_Y, model.predict_proba(TEST_X), sample_weight=weights)
            assert get_loss(data, **options) == pytest.approx(expected)
    with pytest.raises(InputError, match="`unweighted`"):
        functree.compare(weighted, weighted, data=rows, rules={"max_change": 0.1})
    with pytest.raises(InputError, match="`unweighted`"):
        weighted.search(data=rows)
    assert weighted.search(data=rows, unweighted=True) == unweighted.search(data=rows)


def test_rows_without_the_exposure_column_are_rejected_unless_declared_unit():
    model = make_xgboost(objective="count:poisson").fit(X, Y, base_margin=np.log(WEIGHTS))
    explanation = functree.explain(X.assign(years=WEIGHTS), model=model, exposure="years")
    with pytest.raises(InputError, match=r"no column 'years'.*`unit_exposure`"):
        functree.compare(explanation, explanation, data=TEST_X, target=TEST_Y)
    options = {"target": TEST_Y, "unit_exposure": True}
    expected = metrics.mean_poisson_deviance(TEST_Y, model.predict(TEST_X, base_margin=0 * WEIGHTS))
    comparison = functree.compare(explanation, explanation, data=TEST_X, **options)
    losses = explanation.evaluate(TEST_X, **options).result, comparison.result["metrics"]
    assert [losses[0]["metrics"]["loss"], losses[1]["base"]["loss"]] == pytest.approx([expected] * 2, rel=1e-5)


def test_the_kind_of_model_decides_the_metrics():
    forest = RandomForestClassifier(random_state=0).fit(X, X.a > 0)
    explanation = functree.explain(X, model=forest)
    assert explanation.predict(TEST_X).max() > 1
    actual = explanation.evaluate(TEST_X, target=TEST_X.a + TEST_X.b / 4 > 0).result["metrics"]
    pair = TEST_X.a + TEST_X.b / 4 > 0, forest.predict_proba(TEST_X)[:, 1]
    assert actual.keys() == {"loss", "log_loss", "brier", "auc"}
    assert actual["brier"] == pytest.approx(metrics.brier_score_loss(*pair))
    assert actual["log_loss"] == pytest.approx(metrics.log_loss(*pair), rel=0.02)
    regressor = functree.explain(X, model=make_xgboost(n_estimators=2).fit(X, Y))
    assert "rmse" in regressor.evaluate(TEST_X, target=TEST_Y).result["metrics"]


def test_given_probabilities_may_exceed_one_by_rounding():
    probabilities = np.where(TEST_X.a > 2, 1.0000000000000007, expit(TEST_X.a))
    result = explain_classifier(Y).evaluate(TEST_X, target=TEST_Y, predictions=probabilities).result
    expected = metrics.brier_score_loss(TEST_Y, probabilities.clip(max=1))
    assert result["metrics"]["brier"] == pytest.approx(expected)


def test_nearly_separated_classes_show_skill_and_confirm_no_noise():
    confirmed = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(rng.normal(size=(569, 4)), columns=list("abcd"))
        y = (x.a + 0.3 * x.b + rng.normal(0, 0.05, len(x)) > 0).astype(int)
        model = make_xgboost("XGBClassifier", n_estimators=30).fit(x[171:], y[171:])
        result = functree.explain(x[171:], model=model).evaluate(x[:171], target=y[:171]).result
        assert result["metrics"]["auc"] > 0.98 and not get_warning_codes(result)
        assert not result["outputs"][0]["effects"][0]["overstated"]
        confirmed += get_confirmed_effects(result)
    assert confirmed.count("a") >= 6 and set(confirmed) <= {"a", "b", "a b"}


@pytest.fixture(scope="module")
def overfitted_case():
    rows, test_rows = (x.assign(y=x.a + noise) for x, noise in ((X, WEIGHTS), (TEST_X, TEST_WEIGHTS)))
    model = make_xgboost(n_estimators=60, max_depth=6).fit(X, rows.y)
    return rows, test_rows, *(functree.explain(x, model=model) for x in (X, TEST_X))


def test_training_rows_confirm_nothing_unless_declared_held_out(overfitted_case):
    rows, test_rows, explained_on_training, explained_on_test = overfitted_case
    for explanation, data in (
        (explained_on_training, rows),
        (explained_on_training, pd.concat([rows[:200], test_rows])),
        (functree.explain(rows, target="y", **FAST_OPTIONS), rows),
    ):
        result = explanation.evaluate(data, target="y").result
        assert (get_warning_codes(result), get_confirmed_effects(result)) == (["training_rows"], [])
        assert "a" in get_confirmed_effects(explanation.evaluate(data, target="y", held_out=True).result)
    result = explained_on_test.evaluate(test_rows, target="y").result
    assert (get_warning_codes(result), get_confirmed_effects(result)) == ([], ["a"])


def test_comparison_on_training_rows_of_one_side_is_rejected(overfitted_case):
    rows, test_rows, overfit, _ = overfitted_case
    regularized = functree.explain(TEST_X, model=make_xgboost(max_depth=2).fit(TEST_X, test_rows.y))
    for sides, role in (((regularized, overfit), "candidate"), ((overfit, regularized), "base")):
        with pytest.raises(InputError, match=f"100% .* training rows of the {role}"):
            functree.compare(*sides, data=rows, target="y")
    assert functree.compare(regularized, overfit, data=rows, target="y", held_out=True).passed


def test_quantile_model_is_not_evaluated_as_a_mean():
    y, test_y = (np.exp(x.a / 2) * noise**2 for x, noise in ((X, WEIGHTS), (TEST_X, TEST_WEIGHTS)))
    model = make_xgboost(objective="reg:quantileerror", quantile_alpha=0.95, n_estimators=40, max_depth=2)
    explanation = functree.explain(X, model=model.fit(X, y))
    leading = explanation.evaluate(TEST_X, target=test_y).result["outputs"][0]["effects"][0]
    assert leading["interval"][1] < 0.75 and leading["confirmed"] and not leading["overstated"]
    with pytest.raises(InputError, match="cannot evaluate a quantile"):
        functree.compare(explanation, explanation, data=TEST_X, target=test_y)


def test_losses_are_not_compared_where_the_sides_read_missing_values_differently():
    sides = explain_classifier(Y), explain_classifier(Y, read={"missing": ["-999"]})
    with pytest.raises(InputError, match="read option `missing`"):
        functree.compare(*sides, data=TEST_X, target=TEST_Y)
