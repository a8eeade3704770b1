"""Surrogates saved by release 0.1 read new rows as that release did."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import functree


@pytest.mark.filterwarnings("ignore:.*never missing in the fit")
def test_infinities_are_missing_if_the_fit_read_them_as_missing(tmp_path):
    saved_path = Path(__file__).with_name("export-format-1.json")
    record = json.loads(saved_path.read_text())
    number, category = (feature["name"] for feature in record["features"])
    message = f"Infinite values in '{number}' were read as missing: in '{number}', on row 3."
    record["warnings"] = [{"code": "infinite_values", "message": message, "features": [number]}]
    (tmp_path / "old.json").write_text(json.dumps(record))

    def predict_from_file(path, values):
        return functree.load(path).predict(pd.DataFrame({number: values, category: "steep"}))

    infinite = [np.inf, -np.inf, 0.5]
    missing = predict_from_file(saved_path, [np.nan, np.nan, 0.5])
    np.testing.assert_array_equal(predict_from_file(tmp_path / "old.json", infinite), missing)
    np.testing.assert_array_equal(
        predict_from_file(saved_path, infinite), predict_from_file(saved_path, [1e9, -1e9, 0.5])
    )
