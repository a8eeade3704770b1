"""A called model receives new rows as it received the explained ones, whatever their types and its outputs."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import softmax

import functree

FAST = {"options": {"max_nodes": 2, "trees": 1}, "progress": False, "probe_rows": 300}
RNG = np.random.default_rng(0)
CODES, NUMBERS = RNG.integers(0, 3, 90), RNG.normal(size=90)


def select(*values, dtype=None):
    return pd.Series(values, dtype=dtype).take(CODES).reset_index(drop=True)


COLUMNS = {
    "uint8": select(1, 2, 200, dtype="uint8"),
    "float32": select(0.1, 0.7, np.nan, dtype="float32"),
    "nullable_integer": select(1, None, 3, dtype="Int32"),
    "nullable_boolean": select(True, None, False, dtype="boolean"),
    "object_boolean": select(True, None, False, dtype=object),
    "mixed": select(1, "a", 2.5, dtype=object),
    "padded": select(" a", "B ", "?"),
    "leading_zeros": select("01", "02", "10"),
    "numeric_text": select("1.50", " ", "2"),
    "yes_no": select("True", "false", "TRUE"),
    "integer_category": select(5, 1, 3, dtype="category"),
    "interval": pd.cut(select(1, 2, 3), 3),
    "date_text": select("31/01/2020", "01/02/2020", "15/03/2021"),
    "time_zone": select("2020-01-01 10:00", "2020-06-01 00:00", None, dtype="datetime64[ns, Europe/Paris]"),
    "duration": select("1D", "2h", "3D", dtype="timedelta64[ns]"),
    "arrow": select(1.5, None, 2.5, dtype="double[pyarrow]"),
}


def hash_cells(cells):
    """Return a number that depends on the type and spelling of each cell."""
    return np.array([sum(repr(cell).encode()) % 17 for cell in cells], float)


@pytest.mark.filterwarnings("ignore:.*outside the range")
@pytest.mark.parametrize("name", COLUMNS)
def test_predictions_are_the_models_for_each_dtype(name):
    def predict(rows):
        return rows["x"].to_numpy() + hash_cells(rows["z"])

    rows = pd.DataFrame({"x": NUMBERS, "z": COLUMNS[name]})
    explanation = functree.explain(rows, predict=predict, **FAST)
    np.testing.assert_allclose(explanation.predict(rows), predict(rows))
    np.testing.assert_allclose(explanation.predict(rows[:1]), predict(rows[:1]))
    assert explanation.ice("z")["basis"] == "model"


def test_model_whose_inputs_cannot_be_restored_is_not_called():
    rows = pd.DataFrame({"x": NUMBERS, "z": select(1, 2**53 + 1, 3)})
    explanation = functree.explain(rows, predict=lambda rows: rows["x"] + rows["z"] % 2, **FAST)
    assert "model_not_callable" in [warning["code"] for warning in explanation.report()["warnings"]]
    assert explanation.ice("x")["basis"] == "surrogate"


@pytest.mark.parametrize("frame_type", [pd.DataFrame, pl.DataFrame])
def test_unseen_levels_and_missing_values_reach_the_model(frame_type):
    def predict(rows):
        return np.nan_to_num(rows["x"].to_numpy(), nan=50) + hash_cells(rows["z"])

    explanation = functree.explain(frame_type({"x": NUMBERS, "z": list(select(*"abc"))}), predict=predict, **FAST)
    rows = frame_type({"x": [0.0, None, 1.0], "z": ["d", "a", "e"]})
    with pytest.warns(UserWarning, match="The model receives them unchanged"):
        np.testing.assert_allclose(explanation.predict(rows), predict(rows))
    ice = explanation.ice("x", data=rows)
    assert {warning["code"] for warning in ice["warnings"]} == {"unseen_category", "unseen_missing"}
    np.testing.assert_allclose(np.array(ice["curves"])[:, 0], hash_cells(rows["z"]) + ice["axis"]["values"][0])


@pytest.mark.parametrize("drop_first", [False, True])
def test_one_hot_group_reaches_the_model_as_its_indicators(drop_first):
    def predict(rows):
        assert list(rows.dtypes) == list(data.dtypes)
        return rows["x"] * (1 + rows["z_b"]) + 3 * rows["z_c"]

    data = pd.get_dummies(pd.DataFrame({"x": NUMBERS, "z": select(*"abc")}), drop_first=drop_first)
    explanation = functree.explain(data, predict=predict, one_hot={"z": list(data)[1:]}, **FAST)
    np.testing.assert_allclose(explanation.predict(data), predict(data))
    curves = np.array(explanation.ice("z", data=data)["curves"])
    np.testing.assert_allclose(np.sort(curves), np.sort(np.column_stack([NUMBERS, 2 * NUMBERS, NUMBERS + 3])))


class Classifier:
    classes_ = np.array(["c", "a", "b"])

    def predict_proba(self, rows):
        return softmax(np.column_stack([rows["x"], -rows["x"], rows["z"] - 1]), axis=1)

    def predict(self, rows):
        return self.classes_[self.predict_proba(rows).argmax(axis=1)]


@pytest.mark.parametrize("classes", [None, ["b"], ["b", "c"]])
@pytest.mark.parametrize("method", ["predict_proba", "predict"])
def test_outputs_are_the_models_classes(method, classes, tmp_path):
    rows, model = pd.DataFrame({"x": NUMBERS, "z": CODES}), Classifier()
    functree.explain(rows, predict=getattr(model, method), classes=classes, **FAST).save(tmp_path / "saved.json")
    explanation = functree.load(tmp_path / "saved.json", predict=getattr(model, method))
    values = model.predict_proba(rows) if method == "predict_proba" else model.predict(rows)[:, None] == model.classes_
    expected = pd.DataFrame(values, columns=model.classes_).astype(float)
    for output in explanation.report()["outputs"]:
        name, column = output["name"], expected[output["positive_class"]]
        np.testing.assert_allclose(explanation.predict(rows, units="outcome", output=name), column)
        np.testing.assert_allclose(explanation.predict(rows[:1], units="outcome", output=name), column[:1])
        assert explanation.ale("x", units="outcome", output=name)["base"] == pytest.approx(column.mean())


def test_model_with_some_missing_predictions_is_still_called():
    def predict(rows):
        return rows["x"].where(rows["x"] < 1.5) + rows["z"]

    rows = pd.DataFrame({"x": NUMBERS, "z": CODES})
    explanation = functree.explain(rows, predict=predict, **FAST)
    np.testing.assert_allclose(explanation.predict(scored := rows[rows.x < 1.5]), predict(scored))
    with pytest.raises(functree.InputError, match="no finite prediction"):
        explanation.predict(rows)
