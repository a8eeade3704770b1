"""Values are encoded identically through every input path."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import functree
from functree.preprocessing.columns import to_columns
from functree.preprocessing.row_encoding import encode_columns
from functree.tables import read_json_table, write_table
from functree_client._datasets import _serialize_table
from functree_common.fields import build_request_fields
from functree_common.frames import to_arrow
from tests.integration.client.dtypes import COLUMNS, SIZES, build_frame
from tests.support.explanations import read_rows
from tests.unit.tables.file_helpers import read_content


def get_first_column(table):
    return to_columns(table, table.frame.columns)[0]


def iter_round_trip_tables(rows, features):
    """Yield ``rows`` as read through each path by which they can reach a fitted model."""
    stored_frame = read_rows(rows).frame
    yield read_rows(rows, features)
    yield read_content(_serialize_table(to_arrow(rows))[1], features=features)
    yield read_content(write_table(stored_frame, "parquet"), features=features)
    yield read_json_table(json.loads(write_table(stored_frame, "json")), features=features)


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.slow
def test_new_rows_and_grid_values_get_the_training_codes(name):
    value_count, rng = len(COLUMNS[name]), np.random.default_rng(0)
    rows = build_frame({name: np.arange(value_count)})
    table, uploaded_table = read_rows(rows), read_content(_serialize_table(to_arrow(rows))[1])
    assert uploaded_table.frame.schema == table.frame.schema
    assert uploaded_table.frame.equals(table.frame)
    assert (uploaded_table.categorical, uploaded_table.orders) == (table.categorical, table.orders)
    column = get_first_column(table)
    feature = column.to_feature()
    assert len(np.unique(column.values)) == value_count
    for indices in (*([index] for index in range(value_count)), rng.integers(value_count, size=5)):
        for new_table in iter_round_trip_tables(build_frame({name: indices}), [feature]):
            codes = [name] if feature.levels else []
            x, notices = encode_columns([feature], to_columns(new_table, [name], codes))
            np.testing.assert_array_equal(x[:, 0], column.values[indices])
            assert (*new_table.notices, *notices) == ()
    is_finite = ~np.isinf(column.values)
    grid_values = [
        value
        for value, is_included in zip(build_request_fields(grid=COLUMNS[name])["grid"], is_finite, strict=True)
        if is_included
    ]
    np.testing.assert_allclose(feature.encode(grid_values), column.values[is_finite], rtol=1e-12)


def test_json_distinguishes_whitespace_variants_and_empty_strings_from_null():
    table = read_json_table({"x": ["a", "a ", "", None], "y": [" b", "c", "", ""]})
    assert table.frame.rows() == [("a", "b"), ("a ", "c"), ("", None), (None, None)]
    assert [(notice.code, notice.features) for notice in table.notices] == [("similar_categories", ("x",))]


@pytest.mark.parametrize(
    ("name", "kind", "levels"),
    [
        ("pandas ordered", "categorical", SIZES),
        ("polars Enum", "categorical", SIZES),
        ("pandas ordered numbers", "categorical", [3, 2, 1]),
        ("pandas bands", "categorical", ["(0, 5]", "(5, 10]", "(10, 100]"]),
        ("pandas intervals", "categorical", ["(0, 5]", "(5, 10]", "(10, 100]"]),
        ("pandas timedelta", "numeric", []),
        ("polars Duration", "numeric", []),
        ("pandas days", "date", []),
        ("pandas hours", "datetime", []),
    ],
)
def test_dtype_determines_the_feature_type_and_level_order(name, kind, levels):
    rows = build_frame({name: np.arange(len(COLUMNS[name]))[::-1]})
    feature = get_first_column(read_rows(rows)).to_feature()
    assert (feature.type, list(feature.levels), feature.ordered) == (kind, levels, bool(levels))


@pytest.mark.parametrize("name", ["pandas ordered", "polars Enum"])
def test_parquet_file_preserves_category_order(name, tmp_path):
    rows = build_frame({name: [3, 0, 2, 1]})
    (rows.to_parquet if "pandas" in name else rows.write_parquet)(tmp_path / "rows")
    assert list(get_first_column(read_rows(tmp_path / "rows")).levels) == SIZES


@pytest.mark.parametrize(
    "names",
    [
        ["pandas object text", "pandas float64", "pandas bands", "pandas timedelta", "pandas days"],
        ["polars String", "polars Float64", "polars Enum", "polars Duration", "polars zoned"],
    ],
)
def test_lookup_model_is_reproduced_by_library_client_and_estimator(client, names):
    rng = np.random.default_rng(0)
    rows = build_frame({name: rng.integers(len(COLUMNS[name]), size=300) for name in names})
    effects = {name: {repr(value): rng.normal() for value in COLUMNS[name]} for name in names}

    def predict_from_lookup(probes):
        return np.sum([[effects[name][repr(value)] for value in probes[name]] for name in names], axis=0)

    arguments = {"predict": predict_from_lookup, "probe_rows": 4000, "progress": False}
    local, remote = functree.explain(rows, **arguments), client.explain(rows, **arguments)
    estimator = functree.FunctionTreeRegressor(trees=1).fit(rows, predict_from_lookup(rows))
    assert remote.strengths() == local.strengths()
    for explainer in (local, remote, estimator):
        np.testing.assert_allclose(explainer.predict(rows), predict_from_lookup(rows), atol=0.05)
        attributions = explainer.attributions(rows[:9])
        np.testing.assert_allclose(
            attributions["base"] + np.sum(attributions["values"], 1), predict_from_lookup(rows[:9]), atol=0.05
        )
        for name in names[2:]:
            grid = {name: COLUMNS[name][:2]}
            first_value, second_value = explainer.partial_dependence(name, grid=grid)["slices"][0]["values"]
            true_effects = list(effects[name].values())
            assert second_value - first_value == pytest.approx(true_effects[1] - true_effects[0], abs=0.05)
        order = explainer.partial_dependence(names[2])["axes"][0]["values"]
        assert order[:2] == [str(level) for level in COLUMNS[names[2]][:2]]


@pytest.mark.integration
def test_frames_are_converted_without_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import numpy as np, pandas as pd, polars as pl
import functree_client
from functree_common.frames import to_arrow
cells = {"x": [1.5, None], "word": ["a", None]}
for rows in (pd.DataFrame(cells), pl.DataFrame(cells), np.array([*cells.values()], object).T):
    assert to_arrow(rows).column(1).to_pylist() == ["a", None]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        (np.ma.array([[1], [2]], mask=[[False], [True]]), [1, None]),
        (np.array([[1], [2]], dtype=">i2"), [1, 2]),
        (np.array([["a"], [""]]), ["a", ""]),
        (pl.DataFrame({"x": [None, None]}), [None, None]),
        (pd.DataFrame({"x": pd.Categorical([None, None])}), [None, None]),
        (pd.DataFrame({"x": [[1], b"a"]}), ["[1]", "b'a'"]),
    ],
)
def test_unusual_containers_preserve_their_values(rows, values):
    assert read_rows(rows).frame.to_series().to_list() == values
