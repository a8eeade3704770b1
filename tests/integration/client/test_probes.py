"""``explain(X, predict=...)`` against a real service."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LogisticRegression

from functree_client import ServiceError

ROW_COUNT = 120


def sample_values(values, seed):
    return [values[index] for index in np.random.default_rng(seed).integers(len(values), size=ROW_COUNT)]


def make_edge_case_pandas_frame():
    timestamps = pd.date_range("2024-03-30 01:00:00.000000001", periods=5, tz="Europe/Paris")
    columns = {
        "single": np.linspace(-1, 1, ROW_COUNT, dtype="float32"),
        " padded ": np.array(sample_values([1, 2, 200], 1), dtype="uint8"),
        "^ordered$": pd.Categorical(sample_values(["lo", "hi", None], 2), ["lo", "unused", "hi"], True),
        7: pd.Categorical(sample_values([30, 10], 3)),
        "nullable": pd.array(sample_values([1, 2**60 + 1, None], 4), dtype="Int64"),
        "object": pd.Series(sample_values(["NA", "007", " a", "", None], 5), dtype=object),
        "string": pd.array(sample_values(["1", "2", None], 6), dtype="string"),
        "mixed": pd.Series(sample_values(["a", 1, 2.5], 7), dtype=object),
        "flag": sample_values([True, False], 8),
        "maybe": pd.array(sample_values([True, False, None], 9), dtype="boolean"),
        "moment": sample_values(timestamps, 10),
        "span": pd.to_timedelta(sample_values([1, 2, 3], 11), unit="h"),
        "band": pd.cut(sample_values([1, 5, 9], 12), [0, 3, 10]),
        "month": pd.PeriodIndex(sample_values(["2024-01", "2024-02"], 13), freq="M"),
        "money": sample_values([Decimal("1.10"), Decimal("2.25")], 14),
        "sparse": pd.arrays.SparseArray(sample_values([0, 0, 4], 15)),
        "bytes": sample_values([b"\xff", b"a"], 16),
        "lists": sample_values([[1], [2, 3]], 17),
        "constant": 1,
        "empty": np.nan,
        "Unnamed: 0": np.arange(ROW_COUNT),
    }
    return pd.DataFrame(columns).set_axis([f"row {n % 50}" for n in range(ROW_COUNT)])


def make_edge_case_polars_frame():
    return pl.DataFrame(
        [
            pl.Series("*", np.linspace(-1, 1, ROW_COUNT), pl.Float32),
            pl.Series("^small$", sample_values([1, 2, None], 1), pl.Int8),
            pl.Series("enum", sample_values(["lo", "hi", None], 2), pl.Enum(["lo", "unused", "hi"])),
            pl.Series("category", sample_values(["NA", "007"], 3), pl.Categorical),
            pl.Series("day", sample_values([dt.date(2024, 2, 29), dt.date(2025, 1, 1), None], 4)),
            pl.Series("time", sample_values([dt.time(8), dt.time(17, 30)], 5)),
            pl.Series("lists", sample_values([[1], [2, 3], None], 7)),
            pl.Series("nan", sample_values([0.5, float("nan"), 2.0], 6)),
        ]
    )


def capture_probes(client, data, **fields):
    """Return the input that ``predict`` receives. The call is aborted there, so nothing is fitted."""

    def predict(probes):
        raise StopIteration(probes)

    with pytest.raises(StopIteration) as exception_info:
        client.explain(data, predict=predict, probe_rows=5 * ROW_COUNT, **fields)
    return exception_info.value.value


def test_predict_gets_a_pandas_frame_with_the_same_dtypes_categories_and_order(client):
    data = make_edge_case_pandas_frame()
    probes = capture_probes(client, data)
    pd.testing.assert_frame_equal(probes[:ROW_COUNT], data.reset_index(drop=True), check_exact=True)
    assert len(probes.iloc[:, :10].drop_duplicates()) > 2 * ROW_COUNT


def test_predict_gets_a_polars_frame_with_the_same_schema(client):
    data = make_edge_case_polars_frame()
    probes = capture_probes(client, data)
    assert probes.schema == data.schema
    assert repr(probes[:ROW_COUNT].rows()) == repr(data.rows())


@pytest.mark.parametrize("dtype", ["float32", "int16", object])
def test_predict_gets_an_array_of_the_same_dtype(client, dtype):
    data = np.random.default_rng(0).normal(0, 50, (ROW_COUNT, 3)).astype(dtype)
    probes = capture_probes(client, data)
    assert (type(probes), probes.dtype, probes.shape) == (np.ndarray, dtype, (5 * ROW_COUNT, 3))
    np.testing.assert_array_equal(probes[:ROW_COUNT], data)


def test_infinite_and_missing_values_reach_predict_unchanged(client):
    data = np.random.default_rng(0).normal(size=(ROW_COUNT, 2))
    data[:30, 0] = [np.inf, np.nan, -np.inf] * 10
    probes = capture_probes(client, data)
    np.testing.assert_array_equal(probes[:ROW_COUNT], data)
    assert set(map(str, probes[ROW_COUNT:, 0])) > {"inf", "-inf", "nan"}


def test_excluded_columns_are_not_passed_to_predict(client, rows):
    fields = {"features": ["kind", "b", "a"], "weights": np.ones(len(rows))}
    assert list(capture_probes(client, rows, **fields).columns) == ["a", "b", "kind"]
    assert list(capture_probes(client, rows, ignore="y").columns) == list(rows)[:-1]


def test_probes_identify_which_of_two_correlated_features_the_model_uses(client, rows):
    data = rows[["a", "b"]].assign(copy=rows.a + rows.c / 100)
    surrogate = client.explain(data, predict=lambda x: 3 * x["copy"] * x.b, probe_rows=3000)
    strongest, *other_effects = surrogate.strengths()
    assert strongest["features"] == ["b", "copy"]
    assert all(effect["strength"] < 0.02 for effect in other_effects if "a" in effect["features"])
    assert surrogate.report()["source"] == "probes"


def test_a_pinned_explanation_leaves_no_intermediate_surrogate(client, rows):
    fields = {"name": "pinned-probes", "pinned": True, "probe_rows": 3000}
    surrogate = client.explain(rows[["a", "b"]], predict=lambda x: x.a * x.b, **fields)
    jobs = client.request("GET", "/v1/surrogates", params={"name": fields["name"]}).json()["items"]
    assert [(job["id"], job["pinned"]) for job in jobs] == [(surrogate.id, True)]


def test_output_names_come_from_the_classifier_classes(client, rows):
    data = rows[["a", "b"]]
    model = LogisticRegression(C=0.05).fit(data, pd.cut(rows.a, 3, labels=["lo", "mid", "top"]))
    report = client.explain(data, predict=model.predict_proba, probe_rows=600).report()
    assert [output["name"] for output in report["outputs"]] == ["lo", "mid", "top"]
    assert report["scale"] == "logit"


def test_integer_labels_of_a_classifier_are_treated_as_classes(client, rows):
    data = rows[["a", "b"]]
    model = LogisticRegression().fit(data, pd.cut(rows.a, 3, labels=False) * 5)
    report = client.explain(data, predict=model.predict, probe_rows=600).report()
    assert [output["name"] for output in report["outputs"]] == ["0", "5", "10"]
    assert "hard_labels" in [warning["code"] for warning in report["warnings"]]


def test_predictions_of_wrong_length_are_rejected_and_datasets_are_deleted(client, rows):
    def list_dataset_ids():
        return {dataset["id"] for dataset in client.request("GET", "/v1/datasets").json()["items"]}

    initial_ids = list_dataset_ids()
    with pytest.raises(ServiceError, match="600") as exception_info:
        client.explain(rows, predict=lambda probes: probes.a[1:], probe_rows=600)
    assert exception_info.value.status == 422
    assert list_dataset_ids() <= initial_ids
