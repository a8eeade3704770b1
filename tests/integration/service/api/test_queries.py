import sqlite3
from xml.etree import ElementTree

import numpy as np
import pytest

from functree.core.model import Model
from tests.integration.service.api.helpers import (
    WAIT_HEADERS,
    encode_csv,
    extract_id,
    fit_surrogate,
    get_problem_detail,
    make_columns,
    parse_strict_json,
    wait_for_success,
)

ROWS = {"group": ["north", "west"], "b": [0.5, -0.5], "noise": [0, 0], "a": [0.5, 0.5]}
EXPECTED_PREDICTIONS = [1.25, 0.75]


def test_strengths_can_be_filtered(client, surrogate):
    def list_effect_features(query):
        effects = parse_strict_json(client.get(f"{surrogate}/strengths?{query}"))["effects"]
        return [effect["features"] for effect in effects]

    assert list_effect_features("min_strength=0.1") == [["a", "b"], ["a"], ["group"]]
    assert list_effect_features("max_order=1&limit=1") == [["a"]]
    assert list_effect_features("min_order=2&feature=b&min_strength=0.1") == [["a", "b"]]


def test_grid_has_the_requested_shape(client, surrogate):
    query = "feature=a&feature=b&given=group&points=5"
    grid = parse_strict_json(client.get(f"{surrogate}/partial-dependence?{query}"))
    assert [axis["feature"] for axis in grid["axes"]] == ["a", "b"]
    assert {grid_slice["given"]["group"] for grid_slice in grid["slices"]} == {"north", "east", "west"}
    for grid_slice in grid["slices"]:
        assert np.shape(grid_slice["values"]) == np.shape(grid_slice["support"]) == (5, 5)


def test_a_grid_at_chosen_values_shows_the_true_interaction(client, surrogate):
    request = {"features": ["a", "b"], "grid": {"a": [-0.5, 0.5], "b": [-0.5, 0.5]}}
    (grid_slice,) = parse_strict_json(client.post(f"{surrogate}/interaction", json=request))["slices"]
    assert np.diff(np.diff(grid_slice["values"]), axis=0).item() == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("query", "expected_message"),
    [
        ("", "feature"),
        ("feature=noize", "'noise'"),
        ("feature=a&feature=b&feature=noise&points=10000", "cells"),
        ("feature=a&points=1", "points"),
        ("feature=a&format=gif", "'svg'"),
        ("feature=a&output=z", "'y'"),
    ],
)
def test_invalid_grid_request_is_rejected(client, surrogate, query, expected_message):
    assert expected_message in get_problem_detail(client.get(f"{surrogate}/partial-dependence?{query}"))


@pytest.mark.parametrize(
    "route",
    ["tree?", "strengths?", "ale?feature=a&", "partial-dependence?feature=group&", "interaction?feature=a&feature=b&"],
)
def test_image_format_returns_a_plot(client, surrogate, route):
    svg, png = (client.get(f"{surrogate}/{route}format={image_format}") for image_format in ("svg", "png"))
    assert svg.headers["content-type"] == "image/svg+xml"
    assert ElementTree.fromstring(svg.content).tag.endswith("svg")
    assert "default-src 'none'" in svg.headers["content-security-policy"]
    assert (png.headers["content-type"], png.content[:4]) == ("image/png", b"\x89PNG")


def test_surrogates_and_comparisons_have_a_page(client, surrogate, comparison_path):
    for path in (surrogate, comparison_path):
        page = client.get(f"{path}/report.html")
        assert page.headers["content-type"] == "text/html; charset=utf-8"
        assert '"pd scale":' in page.text


@pytest.mark.parametrize(
    "request_kwargs",
    [{"json": {"data": ROWS}}, {"files": {"data": encode_csv(ROWS)}}, {"content": encode_csv(ROWS)}],
    ids=["json", "form", "file"],
)
def test_new_rows_are_predicted_and_attributed(client, surrogate, request_kwargs):
    prediction_result = parse_strict_json(client.post(f"{surrogate}/predict", **request_kwargs))
    assert prediction_result["predictions"] == pytest.approx(EXPECTED_PREDICTIONS, abs=0.05)
    assert prediction_result["warnings"] == []
    shapley = parse_strict_json(client.post(f"{surrogate}/attributions?interactions=1", **request_kwargs))
    sums = shapley["base"] + np.sum(shapley["values"], axis=1)
    assert sums == pytest.approx(prediction_result["predictions"])
    assert shapley["interactions"][0][0]["features"] == ["a", "b"]


def test_reasons_against_a_baseline_are_the_same_from_json_and_from_a_form(client, surrogate):
    row, baseline = make_columns(1, seed=1), make_columns(1, seed=2)
    files = {"data": encode_csv(row), "baseline": encode_csv(baseline)}
    results = [
        parse_strict_json(client.post(f"{surrogate}/attributions?top=2", **request_kwargs))
        for request_kwargs in ({"json": {"data": row, "baseline": baseline}}, {"files": files})
    ]
    (base,) = client.post(f"{surrogate}/predict", json={"data": baseline}).json()["predictions"]
    assert results[0] == results[1]
    assert (results[0]["base"], len(results[0]["reasons"][0])) == (pytest.approx(base), 2)
    response = client.post(f"{surrogate}/attributions", files=files | {"baseline": b""})
    assert get_problem_detail(response).startswith("baseline:")


def test_ice_and_regions_are_returned_as_json_or_svg(client, surrogate):
    curves = parse_strict_json(client.get(f"{surrogate}/ice?feature=a&rows=7&points=5"))["curves"]
    assert np.shape(curves) == (7, 5)
    regions = parse_strict_json(client.get(f"{surrogate}/regions?feature=a"))["regions"]
    assert regions[0]["conditions"][0]["feature"] == "b"
    for route in ("ice", "regions"):
        response = client.get(f"{surrogate}/{route}?feature=a&points=5&format=svg")
        assert response.headers["content-type"] == "image/svg+xml"


def test_sql_export_reproduces_the_predictions(client, surrogate):
    rows, database = make_columns(5), sqlite3.connect(":memory:")
    database.execute('CREATE TABLE "my rows" (a, b, noise, "group", y)')
    database.executemany('INSERT INTO "my rows" VALUES (?, ?, ?, ?, ?)', zip(*rows.values(), strict=True))
    response = client.get(f"{surrogate}/tree", params={"format": "sql", "table": "my rows"})
    assert response.headers["content-type"] == "text/plain; charset=utf-8"
    expected = client.post(f"{surrogate}/predict", json={"data": rows}).json()["predictions"]
    assert [value for (value,) in database.execute(response.text)] == pytest.approx(expected)
    assert "format=sql" in get_problem_detail(client.get(f"{surrogate}/tree?table=x"))


def test_cached_page_is_invalidated_when_its_surrogate_is_deleted(service, client, dataset_id):
    path = fit_surrogate(service, dataset_id=dataset_id, target="y", options={"max_nodes": 1, "trees": 1})
    first, second = (client.get(f"{path}/report.html") for _ in range(2))
    assert (first.status_code, first.content) == (200, second.content)
    assert first.headers["x-request-id"] != second.headers["x-request-id"]
    client.delete(path)
    get_problem_detail(client.get(f"{path}/report.html"), 404)


def test_extreme_rows_produce_finite_json(client, surrogate):
    rows = ROWS | {"a": [1e308, None], "b": [-1e308, 1e-320], "group": ["new", None]}
    for route in ("predict", "attributions"):
        assert parse_strict_json(client.post(f"{surrogate}/{route}", json={"data": rows}))["warnings"]


@pytest.mark.parametrize(
    ("body", "expected_message"), [({}, "data"), ({"data": {"a": [1]}}, "'b'"), ({"dat": ROWS}, "'data'")]
)
def test_invalid_prediction_rows_are_rejected(client, surrogate, body, expected_message):
    assert expected_message in get_problem_detail(client.post(f"{surrogate}/predict", json=body))


def test_exported_tree_reproduces_the_predictions(client, surrogate):
    model = Model.from_dict(parse_strict_json(client.get(f"{surrogate}/tree")))
    x = np.asfortranarray([feature.encode(ROWS[feature.name]) for feature in model.features]).T
    service_predictions = client.post(f"{surrogate}/predict", json={"data": ROWS}).json()["predictions"]
    assert model.trees["y"].predict(x) == pytest.approx(service_predictions, abs=1e-12)


def test_output_selects_the_class_from_query_or_body(client, multiclass_path):
    for route in ("strengths?", "ale?feature=a&", "interaction?feature=a&"):
        assert parse_strict_json(client.get(f"{multiclass_path}/{route}output=mid"))["output"] == "mid"
    for route, body in (("interaction", {"features": ["a"]}), ("attributions", {"data": ROWS})):
        path, body_with_output = f"{multiclass_path}/{route}", body | {"output": "mid"}
        query_result = parse_strict_json(client.post(f"{path}?output=mid", json=body))
        assert query_result["output"] == "mid"
        assert query_result == parse_strict_json(client.post(path, json=body_with_output))
        assert "disagree" in get_problem_detail(client.post(f"{path}?output=low", json=body_with_output))


def test_a_search_needs_no_body_and_agrees_with_the_report(client, surrogate):
    job = parse_strict_json(client.post(f"{surrogate}/searches", headers=WAIT_HEADERS))
    search_effect = parse_strict_json(client.get(job["links"]["result"]))["effects"][0]
    report_effect = client.get(f"{surrogate}/strengths").json()["effects"][0]
    assert (job["kind"], search_effect["features"]) == ("search", report_effect["features"])
    assert search_effect["strength"] == pytest.approx(report_effect["strength"])


def test_a_search_can_use_other_rows(service, client, surrogate):
    other_dataset_id = client.post("/v1/datasets", json=make_columns(60, seed=1)).json()["id"]
    response = client.post(f"{surrogate}/searches", json={"dataset_id": other_dataset_id, "method": "pa"})
    result = parse_strict_json(client.get(wait_for_success(service, response)["links"]["result"]))
    assert (result["rows"], result["method"]) == (60, "pa")


def test_bootstrap_compares_its_variants(service, client, surrogate):
    variants = [{"name": "additive", "options": {"max_order": 1}}, {"name": "free"}]
    response = client.post(f"{surrogate}/bootstraps", json={"replicates": 2, "variants": variants})
    result = parse_strict_json(client.get(wait_for_success(service, response)["links"]["result"]))
    additive_rmse, unconstrained_rmse = (variant["relative_rmse"] for variant in result["variants"])
    assert min(additive_rmse) > max(unconstrained_rmse)
    assert "replicates" in get_problem_detail(client.post(f"{surrogate}/bootstraps", json={"replicates": 999}))


def test_comparison_reports_and_plots_the_new_interaction(client, comparison_path):
    result = parse_strict_json(client.get(client.get(comparison_path).json()["links"]["result"]))
    assert not result["passed"]
    assert result["violations"][0]["features"] == ["a", "b"]
    request = {"features": ["a", "b"], "grid": {"a": [-0.5, 0.5], "b": [-0.5, 0.5]}}
    for route in ("partial-dependence", "interaction"):
        (grid_slice,) = parse_strict_json(client.post(f"{comparison_path}/{route}", json=request))["slices"]
        assert np.diff(np.diff(grid_slice["values"]), axis=0).item() == pytest.approx(3, abs=0.1)
        assert client.get(f"{comparison_path}/{route}?feature=a&format=svg").status_code == 200


def test_id_of_another_kind_returns_404(client, surrogate, comparison_path):
    for path in (f"/v1/surrogates/{extract_id(comparison_path)}", f"/v1/comparisons/{extract_id(surrogate)}"):
        get_problem_detail(client.get(path), 404)
        get_problem_detail(client.get(f"{path}/interaction?feature=a"), 404)
        get_problem_detail(client.delete(path), 404)


def test_every_job_route_honors_the_idempotency_key(client, surrogate):
    comparison_body = {"base": extract_id(surrogate), "candidate": extract_id(surrogate)}
    bootstrap = {"replicates": 2, "variants": [{"name": "free"}]}
    requests = [
        (f"{surrogate}/searches", {}),
        (f"{surrogate}/bootstraps", bootstrap),
        ("/v1/comparisons", comparison_body),
    ]
    for path, body in requests:
        headers = {"Idempotency-Key": path}
        first, second = (client.post(path, json=body, headers=headers) for _ in range(2))
        assert parse_strict_json(first, 202)["id"] == parse_strict_json(second, 202)["id"]
        assert client.delete(first.headers["location"]).status_code == 204
