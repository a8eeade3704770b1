"""``functree.load`` with a model: it is called again if it is the explained one, and rejected otherwise."""

import json

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import functree
from functree.analysis.builders.attachment import attach_model

FAST = {"options": {"max_nodes": 4, "trees": 1}, "progress": False}
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"a": RNG.normal(size=200), "b": RNG.normal(size=200), "c": RNG.choice(list("xyz"), 200)})
LABELS = ROWS.a + ROWS.b * (ROWS.c == "x") + RNG.normal(size=200) > 0


def predict(rows):
    return np.sin(rows["a"]) * rows["b"] + (rows["c"] == "x") + rows["a"]


def fit_pipeline(tree_count, *, is_calibrated):
    model = GradientBoostingClassifier(n_estimators=tree_count, max_depth=2, random_state=0)
    encoder = make_column_transformer((OneHotEncoder(), ["c"]), remainder="passthrough")
    return make_pipeline(encoder, CalibratedClassifierCV(model, cv=2) if is_calibrated else model).fit(ROWS, LABELS)


@pytest.fixture(scope="module")
def saved_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "explanation.json"
    functree.explain(ROWS, predict=predict, probe_rows=6000, **FAST).save(path)
    return path


def remove_keys(path, new_path, *keys):
    record = json.loads(path.read_text())
    assert set(keys) <= record.keys()
    new_path.write_text(json.dumps({key: value for key, value in record.items() if key not in keys}))
    return new_path


@pytest.mark.parametrize("removed_keys", [(), ("findings",)], ids=["signature", "measurements"])
def test_only_the_explained_function_is_accepted(saved_path, tmp_path, removed_keys):
    path = remove_keys(saved_path, tmp_path / "old.json", *removed_keys)
    np.testing.assert_allclose(functree.load(path, predict=predict).predict(ROWS), predict(ROWS))
    with pytest.raises(functree.InputError, match="not the model that was explained"):
        functree.load(path, predict=lambda rows: predict(rows) + 0.01)
    with pytest.raises(functree.InputError, match="KeyError"):
        functree.load(path, predict=lambda rows: rows["absent"])


def test_file_without_predictions_is_compared_with_its_function_tree(saved_path, tmp_path):
    path = remove_keys(saved_path, tmp_path / "old.json", "findings", "measurements")
    with pytest.warns(UserWarning, match="compared only with the function tree"):
        np.testing.assert_allclose(functree.load(path, predict=predict).predict(ROWS), predict(ROWS))
    with pytest.raises(functree.InputError, match="fits this model much worse"):
        functree.load(path, predict=lambda rows: -predict(rows))


@pytest.mark.filterwarnings("ignore:The model was explained through probes")
@pytest.mark.parametrize(("is_calibrated", "is_file"), [(True, True), (True, False), (False, True)])
def test_object_and_its_file_are_interchangeable(tmp_path, is_calibrated, is_file):
    model, path = fit_pipeline(5, is_calibrated=is_calibrated), tmp_path / "explanation.json"
    joblib.dump(model, model_path := tmp_path / "model.joblib")
    functree.explain(ROWS, model=model_path if is_file else model, probe_rows=500, **FAST).save(path)
    loaded = [functree.load(path, model=model), functree.load(path, model=str(model_path))]
    loaded.append(functree.load(path, predict=lambda rows: model.predict_proba(rows)[:, 1]))
    for explanation in loaded:
        np.testing.assert_allclose(explanation.predict(ROWS, units="outcome"), model.predict_proba(ROWS)[:, 1])
    if is_file:
        analysis = attach_model(functree.load(path)._analysis, model_path.read_bytes(), verify=False)
        np.testing.assert_allclose(functree.Explanation(analysis).predict(ROWS), loaded[0].predict(ROWS))
    with pytest.raises(functree.InputError, match="not the model that was explained"):
        functree.load(path, model=fit_pipeline(6, is_calibrated=is_calibrated))


def test_explanation_of_a_target_takes_no_model(tmp_path):
    functree.explain(ROWS, target="a", **FAST).save(path := tmp_path / "explanation.json")
    with pytest.raises(functree.InputError, match="fitted to a `target`"):
        functree.load(path, predict=predict)
