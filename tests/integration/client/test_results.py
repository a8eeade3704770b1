"""Surrogates and comparisons against a real service."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from functree_client import ServiceError


@pytest.fixture(scope="module")
def surrogate(client, rows):
    return client.explain(rows.drop(columns="y"), target=rows.y, name="client")


def test_strengths_are_sorted_descending_and_can_be_filtered(surrogate):
    assert [effect["features"] for effect in surrogate.strengths(limit=2)] == [["a", "b"], ["kind"]]
    assert surrogate.strengths(feature="kind", max_order=1)[0]["features"] == ["kind"]
    assert surrogate.report()["outputs"][0]["name"] == "y"


def test_grids_accept_feature_names_or_explicit_values(surrogate):
    corners = {"a": np.array([-0.5, 0.5]), "b": (-0.5, 0.5)}
    (pair,) = surrogate.interaction(["a", "b"], grid=corners)["slices"]
    (low_low, low_high), (high_low, high_high) = pair["values"]
    assert low_low - low_high - high_low + high_high == pytest.approx(1, abs=0.05)
    slices = surrogate.partial_dependence("a", given="kind", points=5)["slices"]
    assert [grid_slice["given"] for grid_slice in slices] == [{"kind": "p"}, {"kind": "q"}]
    assert len(surrogate.partial_dependence("a", given={"b": [0.5]})["slices"]) == 1
    assert surrogate.ale("kind")["axes"][0]["values"] == ["p", "q"]


def test_attributions_sum_to_predictions_for_pandas_and_polars(surrogate, rows):
    predictions = surrogate.predict(rows[:20])
    attributions = surrogate.attributions(pl.from_pandas(rows[:20]), interactions=1)
    np.testing.assert_allclose(predictions, rows.y[:20], atol=0.05)
    np.testing.assert_allclose(attributions["base"] + np.sum(attributions["values"], axis=1), predictions)
    assert len(attributions["interactions"]) == 20


def test_unseen_category_issues_a_user_warning(surrogate, rows):
    with pytest.warns(UserWarning, match="never saw"):
        surrogate.predict(rows[:1].assign(kind="r"))


def test_searches_and_bootstraps_need_no_stored_dataset(surrogate, rows):
    subset_search = surrogate.search(data=rows[rows.a > 0.5])
    assert subset_search["effects"][0]["features"] == ["b"]
    variants = [{"name": "additive", "options": {"max_order": 1}}]
    (variant,) = surrogate.bootstrap(replicates=2, variants=variants)["variants"]
    assert min(variant["relative_rmse"]) > 0.5


def test_a_comparison_reports_a_new_interaction_and_has_grids_and_a_page(client, surrogate, rows):
    changed_predictions = rows.y + rows.a * rows.c
    candidate = client.explain(rows.drop(columns="y"), predictions=changed_predictions)
    rules = {"max_new_interaction": 0.1}
    comparison = client.compare(surrogate, candidate.id, rules=rules, data=rows)
    assert comparison.passed is None
    assert comparison.result["undecided"][0]["features"] == ["a", "c"]
    assert len(comparison.interaction(["a", "c"], points=4)["slices"][0]["values"]) == 4
    assert '"pd scale":' in comparison.html()


def test_service_reads_a_file_and_a_deleted_surrogate_returns_404(client, rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv.gz", sep=";", decimal=",", index=False)
    surrogate = client.explain(str(tmp_path / "rows.csv.gz"), prediction_column="y", ignore="c")
    assert [feature["name"] for feature in surrogate.report()["features"]] == ["a", "b", "kind"]
    assert '"pd scale":' in client.surrogate(surrogate.id).html()
    surrogate.delete()
    with pytest.raises(ServiceError) as exception_info:
        surrogate.report()
    assert exception_info.value.status == 404


def test_a_category_of_integers_is_a_categorical_feature(client, rows):
    data = rows[["a"]].assign(code=pd.Categorical(np.where(rows.kind == "p", 30, 10)))
    features = client.explain(data, target=rows.y).report()["features"]
    assert [feature["type"] for feature in features] == ["numeric", "categorical"]


def test_rejection_message_names_the_cause(client, rows):
    with pytest.raises(ServiceError, match="'kind'") as exception_info:
        client.explain(rows, target="kinds")
    assert (exception_info.value.status, exception_info.value.job_id) == (422, None)
