"""New rows with levels that a CatBoost model was trained on but its reference rows lack."""

import pickle

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import functree
from functree.model_io.catboost.splits import StatisticSplit, read_splits
from functree.model_io.catboost.vocabulary import Vocabulary
from functree.model_io.fields import Fields
from functree.model_io.file_formats import parse_content
from tests.unit.model_io.model_bytes import explain_model

LEVELS = {
    "text": ["Bath", "York", "Ely", "Hull", "Wells"],
    "padded": [" Bath", " York", " Ely", " Hull", " Wells"],
    "missing names": ["Bath", "York", "Ely", "None", "Zürich"],
    "small codes": [1, 2, 3, 4, 5],
    "large codes": [10115, 20095, 50667, 80331, 90402],
}


def make_case(levels, **options):
    """Return a model, its rows and target, and the rows that have only the first three levels."""
    rng = np.random.default_rng(0)
    codes, size, plan = rng.integers(0, 5, 600), rng.normal(size=600), rng.choice(list("abc"), 600)
    rows = pd.DataFrame({"size": size, "town": np.array(levels)[codes], "plan": plan})
    target = codes * (1 + (plan == "a") + (size > 0)) + rng.normal(0, 0.2, 600)
    model = CatBoostRegressor(
        iterations=20,
        depth=4,
        max_ctr_complexity=3,
        thread_count=1,
        verbose=0,
        allow_writing_files=False,
        cat_features=["town", "plan"],
        **options,
    )
    return model.fit(rows, target), rows, target, rows[codes < 3]


@pytest.mark.filterwarnings("ignore:Some rows have a level")
@pytest.mark.parametrize("one_hot_max_size", [2, 10])
@pytest.mark.parametrize("kind", LEVELS)
def test_predictions_for_absent_levels_match_the_model(kind, one_hot_max_size, tmp_path):
    model, rows, _, reference = make_case(LEVELS[kind], one_hot_max_size=one_hot_max_size)
    unseen_level = 77 if "codes" in kind else "Leeds"
    rows = pd.concat([rows, rows[:5].assign(town=unseen_level)], ignore_index=True)
    model.save_model(tmp_path / "model.cbm")
    functree.export_model(model, reference, tmp_path / "export.json")
    rows.to_csv(tmp_path / "later.csv", index=False)
    for model_argument in (model, tmp_path / "model.cbm", tmp_path / "export.json"):
        explain_model(reference, model=model_argument).save(tmp_path / "saved.json")
        explanation = functree.load(tmp_path / "saved.json")
        for new_data in (rows, tmp_path / "later.csv"):
            np.testing.assert_allclose(explanation.predict(new_data), model.predict(rows), atol=1e-6)
        row = rows.drop(reference.index)[:1]
        assert explanation.predict(row.to_dict("records")[0]) == pytest.approx(model.predict(row))
    explanation = explain_model(rows[:-5], model=tmp_path / "export.json")
    np.testing.assert_allclose(explanation.predict(rows), model.predict(rows), atol=1e-6)


@pytest.mark.parametrize("kind", ["text", "large codes"])
def test_every_query_uses_the_absent_levels(kind, tmp_path):
    model, rows, target, reference = make_case(LEVELS[kind])
    explanation, expected = explain_model(reference, model=model), model.predict(rows)
    attributions = explanation.attributions(rows)
    totals = attributions["base"] + np.sum(attributions["values"], axis=1)
    np.testing.assert_allclose(totals, expected, atol=1e-6)
    explanation.batch(rows, tmp_path / "scores.parquet")
    scores = pd.read_parquet(tmp_path / "scores.parquet")
    np.testing.assert_allclose(scores["prediction"], expected, atol=1e-6)
    metrics = explanation.evaluate(rows, target=target).result["outputs"][0]["metrics"]
    assert metrics["rmse"] == pytest.approx(np.sqrt(np.mean((target - expected) ** 2)))
    (drift,) = explanation.drift(rows).result["groups"][0]["outputs"]
    assert drift["change"] == pytest.approx(expected.mean() - model.predict(reference).mean())


@pytest.mark.parametrize("kind", ["text", "small codes", "large codes"])
def test_absent_levels_pass_through_a_pipeline(kind):
    model, rows, target, reference = make_case(LEVELS[kind])
    step = make_column_transformer(
        (StandardScaler(), ["size"]), remainder="passthrough", verbose_feature_names_out=False
    )
    model = make_pipeline(step.set_output(transform="pandas"), CatBoostRegressor(**model.get_params())).fit(
        rows, target
    )
    for model_argument in (model, pickle.dumps(model)):
        explanation = explain_model(reference, model=model_argument)
        np.testing.assert_allclose(explanation.predict(rows), model.predict(rows), atol=1e-6)


def test_levels_are_recovered_from_feature_combinations_only(tmp_path):
    model, *_ = make_case(LEVELS["text"])
    model.save_model(tmp_path / "model.cbm")
    root = Fields(parse_content((tmp_path / "model.cbm").read_bytes()), "the model")
    splits = [split for split in read_splits(root) if isinstance(split, StatisticSplit)]
    remaining_splits = [split for split in splits if [element.input for element in split.elements] != [2]]
    expected, actual = (
        Vocabulary(subset, root.get_object("features_info")).complete_levels(2, ("a",))
        for subset in (splits, remaining_splits)
    )
    assert len(remaining_splits) < len(splits)
    assert len(expected) == 3
    assert actual == expected
