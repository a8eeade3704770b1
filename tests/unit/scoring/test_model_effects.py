"""ICE curves and grids that call the model, compared with the model's own predictions."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from xgboost import XGBClassifier

import functree

FAST = {"options": {"max_nodes": 4, "trees": 1}, "progress": False}
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({name: RNG.uniform(1, 3, 150) for name in ("debt", "income", "age")})


def add_ratio(rows):
    return rows.assign(ratio=rows["debt"] / rows["income"])


def predict(rows):
    return expit(3 * np.sin(3 * rows["debt"] * rows["income"]) + rows["age"] - 2).to_numpy()


class CountingModel:
    """Counts the rows that it scores, and applies ``transform`` to its predictions."""

    row_count, transform = 0, None

    def predict(self, rows):
        self.row_count += len(rows)
        return self.transform(predict(rows)) if self.transform else predict(rows)


@pytest.fixture(scope="module")
def explained():
    model = CountingModel()
    return model, functree.explain(ROWS, model=model, probe_rows=3000, **FAST)


def test_ice_of_a_monotone_pipeline_never_falls():
    labels = np.random.default_rng(1).random(150) < expit(4 * ROWS.debt / ROWS.income - 4)
    booster = XGBClassifier(n_estimators=20, max_depth=3, monotone_constraints=(1, -1, 0, 1), n_jobs=1)
    model = make_pipeline(FunctionTransformer(add_ratio), booster).fit(ROWS, labels)
    with pytest.warns(UserWarning, match="through probes"):
        explanation = functree.explain(ROWS, model=model, probe_rows=1000, progress=False)
    ice = explanation.ice("debt")
    expected = [model.predict_proba(ROWS.iloc[ice["rows"]].assign(debt=v))[:, 1] for v in ice["axis"]["values"]]
    np.testing.assert_allclose(expit(ice["curves"]), np.transpose(expected), rtol=1e-6)
    assert ice["basis"] == "model" and np.diff(ice["curves"]).min() >= 0
    surrogate = explanation.ice("debt", basis="surrogate")
    assert surrogate["basis"] == "surrogate" and np.diff(surrogate["curves"]).min() < 0


@pytest.mark.parametrize(("fields", "link"), [({"units": "outcome"}, np.asarray), ({"basis": "model"}, logit)])
def test_grids_equal_the_means_of_the_predictions(explained, fields, link):
    def compute_mean(**values):
        return link(predict(ROWS.assign(**values))).mean()

    explanation, values = explained[1], {"debt": [1.2, 2.5], "income": [1.1, 2.0, 2.9]}
    joint = np.array([[compute_mean(debt=a, income=b) for b in values["income"]] for a in values["debt"]])
    grid = explanation.partial_dependence(list(values), grid=values, **fields)
    np.testing.assert_allclose(np.add(grid["slices"][0]["values"], grid["base"]), joint)
    margins = np.add.outer(*([compute_mean(**{name: value}) for value in values[name]] for name in values))
    interaction = explanation.interaction(list(values), grid=values, **fields)
    np.testing.assert_allclose(interaction["slices"][0]["values"], joint - margins + compute_mean())
    ale = explanation.ale("debt", points=2, **fields)
    low, high = ale["axes"][0]["values"]
    np.testing.assert_allclose(np.diff(ale["slices"][0]["values"]), compute_mean(debt=high) - compute_mean(debt=low))
    assert grid["basis"] == interaction["basis"] == ale["basis"] == "model"


def test_calls_are_bounded_and_other_queries_make_none(explained):
    model, explanation = explained
    model.row_count = 0
    replies = [explanation.partial_dependence("debt"), explanation.regions("debt"), explanation.tree()]
    assert {reply["basis"] for reply in replies} == {"surrogate"}
    with pytest.raises(functree.InputError, match="the limit is 5,000,000"):
        explanation.partial_dependence(list(ROWS), points=36, rows=150, units="outcome")
    with pytest.raises(functree.InputError, match="from the function tree"):
        explanation.regions("debt", basis="model")
    assert model.row_count == 0
    grid = explanation.partial_dependence(list(ROWS), units="outcome")
    assert grid["sampled_rows"] == 115 and model.row_count == 115 * (12**3 + 1)


def test_page_states_each_basis_and_limits_its_calls():
    model = CountingModel()
    explanation = functree.explain(ROWS, model=model, probe_rows=12_000, **FAST)
    model.row_count = 0
    page = explanation.html()
    assert "Computed from calls to the model" in page and "Computed from the function tree" in page
    assert 0 < model.row_count <= 12_000
    model.transform = lambda predictions: predictions[1:]
    assert "The model returned" in (page := explanation.html()) and "Computed from calls" not in page


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda values: values[1:], "149 predictions for 150 rows"),
        (lambda values: np.column_stack([values] * 3), r"3 value\(s\) for each row"),
        (lambda values: np.where(values > 0.5, np.nan, values), "no finite prediction"),
        (lambda values: ["yes"] * len(values), "class labels"),
        (lambda values: None, "shape"),
        (lambda values: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_failing_model_is_an_error(explained, monkeypatch, transform, message):
    monkeypatch.setattr(explained[0], "transform", transform)
    with pytest.raises(functree.InputError, match=message):
        explained[1].predict(ROWS)


def test_bounds_on_the_logit_scale_are_reported(explained, monkeypatch):
    monkeypatch.setattr(explained[0], "transform", np.round)
    with pytest.warns(UserWarning, match="replaced by bounds"):
        assert np.isfinite(explained[1].predict(ROWS)).all()
    assert [warning["code"] for warning in explained[1].ice("age")["warnings"]] == ["probability_bounded"]
    assert "probability_bounded" in [warning["code"] for warning in explained[1].attributions(ROWS[:1])["warnings"]]
    assert set(explained[1].predict(ROWS, units="outcome")) == {0, 1}


def test_pickle_keeps_the_model_and_load_does_not_unpickle_it(explained, tmp_path, monkeypatch):
    (path := tmp_path / "explanation.pickle").write_bytes(content := pickle.dumps(explained[1]))
    restored = pickle.loads(pickle.dumps(pickle.loads(content)))
    np.testing.assert_allclose(restored.predict(ROWS, units="outcome"), predict(ROWS))
    monkeypatch.setattr(CountingModel, "transform", np.sqrt)
    with pytest.warns(UserWarning, match="was not restored.*not the model"):
        assert pickle.loads(content).ice("age")["basis"] == "surrogate"
    monkeypatch.setattr(pickle, "loads", lambda content: pytest.fail("functree.load unpickled the model."))
    with pytest.warns(UserWarning, match="the function tree's predictions"):
        functree.load(path).predict(ROWS)
    assert functree.load(path, predict=predict).ice("age")["basis"] == "model"


def test_unpicklable_model_is_dropped_with_a_warning_but_survives_a_copy():
    explanation = functree.explain(ROWS, predict=lambda rows: predict(rows) * 2, probe_rows=300, **FAST)
    with pytest.warns(UserWarning, match="cannot be pickled"):
        content = pickle.dumps(explanation)
    assert pickle.loads(content).ice("age")["basis"] == "surrogate"
    assert copy.deepcopy(explanation).ice("age")["basis"] == copy.copy(explanation).ice("age")["basis"] == "model"
