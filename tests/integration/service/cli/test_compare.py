import json
import os
import subprocess
from pathlib import Path

import polars as pl
import pytest

from functree_client import Client
from tests.support.harness import FUNCTREE_EXECUTABLE, build_environment

RULES = "--max-new-interaction", "0.05", "--max-change", "0.1"


@pytest.fixture(scope="module")
def surrogate_ids(service, table_directory):
    """Each table's surrogate in the service. Its export is saved beside the table."""
    with Client(service.url) as client:
        ids_by_name = {path.stem: client.explain(path, target="y").id for path in table_directory.glob("*.csv")}
    for name, id in ids_by_name.items():
        export = service.client.get(f"/v1/surrogates/{id}/export")
        (table_directory / f"{name}.json").write_bytes(export.content)
    return ids_by_name


@pytest.fixture
def export_paths(surrogate_ids, table_directory):
    return {name: table_directory / f"{name}.json" for name in surrogate_ids}


def test_the_gate_passes_a_retrained_model(cli, export_paths):
    result = cli("compare", export_paths["base"], export_paths["same"], *RULES, "--format", "table")
    assert result.exit_code == 0
    assert result.stdout.endswith("Passed: every rule holds.\n")


def test_gate_fails_and_reports_an_injected_interaction(cli, export_paths):
    output_flags = "--out", "c.html", "--out", "c.json"
    command_result = cli("compare", export_paths["base"], export_paths["planted"], *RULES, *output_flags)
    result = json.loads(command_result.stdout)
    assert command_result.exit_code == 1
    assert {tuple(violation["features"]) for violation in result["violations"]} == {("b", "c")}
    assert result["violations"][0]["message"] in command_result.stderr
    assert result["base"] == str(export_paths["base"])
    assert json.loads(Path("c.json").read_bytes()) == result
    assert "Failed" in Path("c.html").read_text("utf-8")


def test_comparison_without_checks_has_no_verdict(cli, export_paths, surrogate_ids, service):
    result = cli("compare", export_paths["base"], export_paths["planted"])
    assert (result.exit_code, json.loads(result.stdout)["passed"]) == (4, None)
    assert "nothing was checked" in result.stderr
    body = {"base": surrogate_ids["base"], "candidate": surrogate_ids["planted"]}
    job = service.wait_for_job(service.client.post("/v1/comparisons", json=body))
    assert (job["status"], job["passed"], job["summary"]["passed"]) == ("succeeded", None, None)
    assert "nothing was checked" in job["summary"]["message"]


@pytest.mark.parametrize("is_remote", [False, True])
def test_class_and_unweighted_flags_are_applied(cli, table_directory, service, is_remote):
    rows = pl.read_csv(table_directory / "same.csv").with_columns(y=(pl.col("y") > 0).cast(int), w=2)
    rows[:500].write_csv("train.csv")
    rows[500:].with_columns(y=pl.col("y") + 1).drop("w").write_csv("test.csv")
    with Client(service.url) as client:
        id = client.explain("train.csv", target="y", weights="w", options={"trees": 1}).id
    Path("saved.json").write_bytes(service.client.get(f"/v1/surrogates/{id}/export").content)
    model_arguments = [id, id, "--url", service.url] if is_remote else ["saved.json"] * 2
    command = ["compare", *model_arguments, "--data", "test.csv", "--target", "y"]
    assert "`unweighted`" in cli(*command).stderr
    assert "`classes`" in cli(*command, "--unweighted").stderr
    assert cli(*command, "--unweighted", "--class", "1", "--class", "2").exit_code == 0


def test_rule_can_target_one_feature_and_the_lower_limit_applies(cli, export_paths):
    def get_exit_code(*limits):
        flags = [f"--max-new-interaction={limit}" for limit in limits]
        return cli("compare", export_paths["base"], export_paths["planted"], *flags).exit_code

    assert [get_exit_code("a=0.05"), get_exit_code("c=0.05"), get_exit_code("0.05", "9")] == [0, 1, 1]


@pytest.mark.parametrize("with_data", [False, True])
def test_file_id_and_mixed_arguments_produce_the_same_result(
    cli, export_paths, surrogate_ids, table_directory, service, with_data
):
    pl.read_csv(table_directory / "same.csv").head(300).write_csv("rows.txt", separator="|")
    flags = [*RULES, *["--data", "rows.txt", "--delimiter", "bar"] * with_data]
    command_results = [
        cli("compare", export_paths["base"], export_paths["planted"], *flags),
        cli("compare", surrogate_ids["base"], export_paths["planted"], *flags, "--url", service.url),
        cli(
            "compare", surrogate_ids["base"], surrogate_ids["planted"], *flags, "--url", service.url, "--out", "c.html"
        ),
    ]
    results = [json.loads(result.stdout) | {"base": "", "candidate": ""} for result in command_results]
    assert [result.exit_code for result in command_results] == [1, 1, 1]
    assert results[0] == results[1] == results[2]
    assert results[0]["rows"] == (300 if with_data else 1500)
    assert surrogate_ids["planted"] in Path("c.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("base.json absent.json", "absent.json: No such file"),
        ("base.json 01abc", "give --url"),
        ("base.json base.csv", "base.csv is not a saved surrogate"),
        ("base.json base.json --max-change much", "takes a number"),
        ("base.json base.json --max-change 0.1 --max-change nan", "takes a number"),
        ("base.json base.json --max-change -1", "takes a number"),
        ("base.json base.json --max-change aa=0.1", "Did you mean 'a'"),
        ("base.json base.json --sheet 1", "need --data"),
        ("base.json base.json --out base.json", "would overwrite the input"),
    ],
)
def test_invalid_input_exits_with_code_2(cli, export_paths, arguments, expected_message):
    Path("base.json").symlink_to(export_paths["base"])
    Path("base.csv").write_text("a,b\n1,2\n")
    result = cli("compare", *arguments.split())
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert expected_message in result.stderr


def test_a_crash_is_exit_code_3(cli, export_paths, monkeypatch):
    monkeypatch.setattr("functree.comparison.compare.align_models", lambda *_, **__: 1 / 0)
    result = cli("compare", export_paths["base"], export_paths["same"])
    assert (result.exit_code, result.stderr.count("\n")) == (3, 1)
    assert "ZeroDivisionError" in result.stderr


@pytest.mark.integration
def test_broken_pipe_does_not_fail_the_gate(export_paths):
    reader, writer = os.pipe()
    os.close(reader)
    command = [FUNCTREE_EXECUTABLE, "compare", export_paths["base"], export_paths["same"], *RULES]
    result = subprocess.run(command, stdout=writer, stderr=writer, env=build_environment())
    os.close(writer)
    assert result.returncode == 0


def test_monotone_flag_takes_a_feature_and_a_direction(cli, export_paths):
    def run_with_monotone(*settings):
        flags = [f"--monotone={setting}" for setting in settings]
        return cli("compare", export_paths["base"], export_paths["same"], *flags)

    assert sorted(run_with_monotone(f"a={direction}").exit_code for direction in ("increasing", "decreasing")) == [0, 1]
    assert "COL=increasing or COL=decreasing" in run_with_monotone("a=up").stderr
    assert run_with_monotone("a=increasing", "a=decreasing").exit_code == 2


def test_history_and_target_work_with_files_and_ids(cli, export_paths, surrogate_ids, table_directory, service):
    flags = ["--data", table_directory / "same.csv", "--target", "y", "--max-loss-increase", "0.02"]
    results = []
    for models, extra_flags in ((export_paths, []), (surrogate_ids, ["--url", service.url])):
        history_flags = ["--history", models["base"], "--history", models["same"]] * 2
        command_result = cli(
            "compare", models["base"], models["planted"], *history_flags, *flags, "--keep-features", *extra_flags
        )
        assert command_result.exit_code == 1
        results.append(json.loads(command_result.stdout))
    for result in results:
        assert [violation["rule"] for violation in result["violations"]] == ["history", "max_loss_increase"]
        assert result["violations"][0]["features"] == ["b", "c"] and len(result["history"]) == 4
    assert results[0]["loss"]["increase"] == pytest.approx(results[1]["loss"]["increase"])
