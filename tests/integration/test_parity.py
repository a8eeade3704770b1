"""Every declared query returns the same reply through every front end.

The table is a CSV file that is misread without its saved options, since -777.0 encodes a missing
`dose`. Each query runs with its declared example and with each of its tables.
"""

import inspect
import json
import pickle
import sys
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.tree import DecisionTreeClassifier

import functree
from functree.queries import ROUTES, load_query_class
from functree.schemas.base import get_json_types
from functree_client import Client
from functree_service.cli import main
from functree_workers.schemas.jobs import JobKind
from functree_workers.tasks.queries import QUERY_TYPES_BY_JOB_KIND, get_dataset_id_field
from scripts.reference import get_method_name

READ_OPTIONS = {"missing": ["-777.0"]}
OPTIONS = {"trees": 1, "max_nodes": 8}
RULES = {"max_change": 0.2}
JSON_ROUTES = [route for route in ROUTES if not load_query_class(route).writes_table]


def make_rows(seed, row_count):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(row_count, 2)).round(3), columns=["age", "dose"])
    rows.loc[::4, "dose"] = np.nan
    return rows


def compute_outcome(rows, missing_value_effect=0):
    return (rows.age * (1 + rows.dose.fillna(0)) + missing_value_effect * rows.dose.isna()).round(4)


def write_csv(rows, path):
    rows.fillna(-777.0).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as service_client:
        yield service_client


@pytest.fixture(scope="module")
def artifacts(tmp_path_factory, client):
    """The same two models in the library, in files and on the service, and newer rows."""
    directory, rows, later_rows = (tmp_path_factory.mktemp("parity"), make_rows(0, 600), make_rows(1, 60))
    later_rows["y"] = compute_outcome(later_rows) + np.sin(np.arange(60)).round(3)
    items = {"later": later_rows, "file": write_csv(later_rows, directory / "later.csv")}
    for side, missing_value_effect in (("base", 0), ("candidate", 4)):
        path = write_csv(rows.assign(y=compute_outcome(rows, missing_value_effect)), directory / f"{side}.csv")
        request = {"target": "y", "read": READ_OPTIONS, "options": OPTIONS}
        local, saved_path = functree.explain(path, **request), directory / f"{side}.json"
        local.save(saved_path)
        items[side] = local, saved_path, client.explain(path, **request)
    estimator = functree.FunctionTreeRegressor(**OPTIONS)
    return items | {"estimator": estimator.fit(rows, compute_outcome(rows).rename("y"))}


@pytest.fixture
def cli_runner(monkeypatch, capsys):
    def run_cli(*arguments):
        monkeypatch.setattr(sys, "argv", ["functree", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        stdout, stderr = capsys.readouterr()
        return exit_info.value.code or 0, json.loads(stdout) if stdout else stderr

    return run_cli


def to_text(value):
    return value if isinstance(value, str) else json.dumps(value)


def query_via_method(result, route, tables):
    """Return the public method's return value, and the complete reply that it received."""
    replies, get_reply = [], result._get_reply
    result._get_reply = lambda call: replies.append(get_reply(call)) or replies[-1]
    try:
        return_value = getattr(result, get_method_name(route))(**load_query_class(route).example, **tables)
    finally:
        del result._get_reply
    return getattr(return_value, "result", return_value), replies[-1]


def query_via_http(service, path, query_type, file, use_dataset=False):
    fields, form = (query_type.example, {key: to_text(value) for key, value in query_type.example.items()})
    if use_dataset:
        dataset_id = service.client.post("/v1/datasets", content=file.read_bytes()).json()["id"]
        ids = {get_dataset_id_field(name): dataset_id for name in query_type.tables}
        response = service.client.post(path, json=fields | ids)
    elif query_type.tables:
        files = dict.fromkeys(query_type.tables, file.read_bytes())
        response = service.client.post(path, data=form, files=files)
    elif query_type.job_kind or query_type.query_string_model:
        response = service.client.post(path, json=fields)
    else:
        response = service.client.get(path, params=fields)
    if query_type.job_kind:
        response = service.client.get(service.wait_for_job(response)["links"]["result"])
    return response.raise_for_status().json()


def iter_cli_arguments(query_type, file):
    for name, table in query_type.tables.items():
        yield from [file] if table.required else [f"--{name}", file]
    schemas = query_type.model_json_schema()["properties"]
    for name, value in query_type.example.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            yield flag if value else f"--no-{flag[2:]}"
        else:
            values = value if "array" in get_json_types(schemas[name]) else [value]
            yield from (f"{flag}={to_text(item)}" for item in values)


def is_equivalent(actual, expected):
    """Compare recursively, ignoring report ids and the rounding that differs between processes."""
    if isinstance(expected, dict):
        keys = expected.keys() - {"id"}
        return actual.keys() == expected.keys() and all(is_equivalent(actual[key], expected[key]) for key in keys)
    if isinstance(expected, list | np.ndarray):
        return len(actual) == len(expected) and all(map(is_equivalent, actual, expected, strict=True))
    return actual == (pytest.approx(expected, abs=1e-9) if isinstance(expected, float) else expected)


@pytest.mark.parametrize("route", JSON_ROUTES)
def test_every_front_end_gives_the_same_reply(route, artifacts, service, cli_runner):
    query_type, (local, saved_path, remote), file = (load_query_class(route), artifacts["base"], artifacts["file"])
    files, frames = (dict.fromkeys(query_type.tables, rows) for rows in (file, artifacts["later"]))
    # The expected values: the estimator is fitted and queried on frames with actual missing values.
    expected_return_value, expected = query_via_method(artifacts["estimator"].explanation_, route, frames)
    path, cli_arguments = (f"/v1/surrogates/{remote.id}/{route}", list(iter_cli_arguments(query_type, file)))
    for result in (local, remote):
        value, reply = query_via_method(result, route, files)
        assert is_equivalent(reply, expected)
        assert is_equivalent(value, expected_return_value)
    assert is_equivalent(query_via_http(service, path, query_type, file), expected)
    if query_type.job_kind and query_type.tables:
        assert is_equivalent(query_via_http(service, path, query_type, file, use_dataset=True), expected)
    assert is_equivalent(cli_runner(route, remote.id, *cli_arguments, "--url", service.url), [0, expected])
    if query_type.needs_training:  # A saved file contains no training data.
        with pytest.raises(functree.InputError) as rejection:
            query_via_method(functree.load(saved_path), route, files)
        assert cli_runner(route, saved_path, *cli_arguments) == (2, f"functree: error: {rejection.value}\n")
    else:
        assert is_equivalent(cli_runner(route, saved_path, *cli_arguments), [0, expected])
    if hasattr(artifacts["estimator"], name := get_method_name(route)):
        estimator_method = getattr(artifacts["estimator"], name)
        fields = {
            key: example_value
            for key, example_value in query_type.example.items()
            if key in inspect.signature(estimator_method).parameters
        }
        rows = [table[["age", "dose"]] for table in frames.values()][:1]
        assert is_equivalent(estimator_method(*rows, **fields), getattr(local, name)(*rows, **fields))


@pytest.fixture(scope="module")
def called_model(artifacts, client):
    """A model file that is called and not read exactly, and its explanation in each front end."""
    rows, directory = make_rows(0, 200), artifacts["file"].parent
    model = CalibratedClassifierCV(DecisionTreeClassifier(max_depth=3, random_state=0), cv=2)
    (model_path := directory / "model.pkl").write_bytes(pickle.dumps(model.fit(rows, compute_outcome(rows) > 0)))
    request = {"model": model_path, "read": READ_OPTIONS, "probe_rows": 600, "options": OPTIONS | {"max_nodes": 2}}
    local = functree.explain(path := write_csv(rows, directory / "called.csv"), **request)
    local.save(saved_path := directory / "called.json")
    return local, saved_path, client.explain(path, **request), model_path


@pytest.mark.parametrize("route", ["predict", "ice", "attributions", "drifts"])
def test_every_front_end_calls_the_model(route, artifacts, called_model, cli_runner):
    query_type, (local, saved_path, remote, model_path) = load_query_class(route), called_model
    files = dict.fromkeys(query_type.tables, artifacts["file"])
    arguments = [route, saved_path, *iter_cli_arguments(query_type, artifacts["file"])]
    expected = query_via_method(local, route, files)[1]
    assert expected["basis"] == "model"
    assert is_equivalent(query_via_method(remote, route, files)[1], expected)
    assert is_equivalent(cli_runner(*arguments, "--model", model_path), [0, expected])
    assert cli_runner(*arguments)[1]["basis"] == "surrogate"


def test_every_front_end_compares_the_called_models(called_model, client, cli_runner):
    local, saved_path, remote, model_path = called_model
    expected = functree.compare(local, local, rules={"monotone": {"age": "decreasing"}}).result
    flags = ["--monotone", "age=decreasing", "--base-model", model_path, "--model", model_path]
    assert expected["passed"] is False
    for result in (
        client.compare(remote, remote, rules=expected["rules"]).result,
        cli_runner("compare", saved_path, saved_path, *flags)[1],
    ):
        assert is_equivalent(result | {"base": None, "candidate": None}, expected)


@pytest.mark.parametrize("route", [r for r in JSON_ROUTES if load_query_class(r).tables])
def test_the_file_is_misread_without_its_saved_options(route, artifacts):
    """This shows that the parity test can fail."""
    files = dict.fromkeys(load_query_class(route).tables, artifacts["file"])
    correct_reply, misread_reply = (
        query_via_method(artifacts["base"][0], route, files | overrides)[1]
        for overrides in ({}, {"read": {"missing": []}})
    )
    assert not is_equivalent(misread_reply, correct_reply)


@pytest.mark.parametrize("route", ROUTES)
def test_every_field_and_table_is_a_keyword_of_the_method(route):
    query_type, methods = (load_query_class(route), [get_method_name(route), *load_query_class(route).formats])
    signatures = [
        inspect.signature(getattr(functree.Explanation, method))
        for method in methods
        if hasattr(functree.Explanation, method)
    ]
    keywords = {name for signature in signatures for name in signature.parameters}
    if query_type.has_page:
        keywords ^= {"name", "tags", "pinned"}
    assert keywords - {"self", "read", "as_frame", "progress", "predictions", "out"} == {
        *query_type.model_fields,
        *["format"] * ("csv" in query_type.formats),
        *query_type.tables,
    }
    assert ("read" in keywords) == bool(query_type.tables)


def test_job_kinds_match_the_declared_jobs():
    assert {"surrogate", *QUERY_TYPES_BY_JOB_KIND} == set(get_args(JobKind))


def test_every_front_end_detects_violation_that_affects_only_missing_values(artifacts, client, service, cli_runner):
    (local_explanations, saved_paths, remote_surrogates), file = (
        zip(artifacts["base"], artifacts["candidate"], strict=True),
        artifacts["file"],
    )
    ids, flags = [side.id for side in remote_surrogates], ["--data", file, "--max-change", 0.2]
    dataset_id = service.client.post("/v1/datasets", content=file.read_bytes()).json()["id"]
    body = dict(zip(("base", "candidate"), ids, strict=True), rules=RULES, dataset_id=dataset_id)
    job = service.wait_for_job(service.client.post("/v1/comparisons", json=body))
    cli_results = [
        cli_runner("compare", *saved_paths, *flags),
        cli_runner("compare", *ids, *flags, "--url", service.url),
    ]
    assert [exit_code for exit_code, _ in cli_results] == [1, 1]
    expected = functree.compare(*local_explanations, rules=RULES, data=artifacts["later"]).result
    assert [violation["features"] for violation in expected["violations"]].count(["dose"]) == 1
    for result in (
        functree.compare(*local_explanations, rules=RULES, data=file).result,
        client.compare(*remote_surrogates, rules=RULES, data=file).result,
        service.client.get(job["links"]["result"]).json(),
        *(result for _, result in cli_results),
    ):
        assert is_equivalent(result | {"base": None, "candidate": None}, expected)


def test_comparison_warns_if_models_parse_missing_values_differently(artifacts):
    pair = artifacts["base"][0], artifacts["estimator"].explanation_
    for data, expected in ((artifacts["file"], ["different_reading"]), (None, [])):
        warnings = functree.compare(*pair, rules=RULES, data=data).result["warnings"]
        assert [warning["code"] for warning in warnings] == expected
