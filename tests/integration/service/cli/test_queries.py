"""The commands that are generated from the queries. The parity tests check their replies."""

import json
from pathlib import Path

import polars as pl
import pytest

from tests.support.mock_servers import make_model_handler, run_mock_server


@pytest.fixture(params=["here", "there"])
def surrogate_arguments(request, cli, table_directory, service):
    """The first argument of a command, followed by ``--url`` for a remote surrogate."""
    url_flags = ["--url", service.url] if request.param == "there" else []
    result = cli("explain", table_directory / "base.csv", "--target", "y", "--out", "m.json", *url_flags)
    return [json.loads(result.stdout)["id"] or "m.json", *url_flags]


def test_out_writes_every_supported_format(cli, surrogate_arguments, table_directory):
    output_flags = "--out", "r.parquet", "--out", "r.csv"
    arguments = "attributions", *surrogate_arguments, table_directory / "same.csv", "--top", 1
    summary, frame = json.loads(cli(*arguments, *output_flags).stdout), pl.read_parquet("r.parquet")
    reasons = json.loads(cli(*arguments).stdout)["reasons"]
    assert (summary["rows"], summary["columns"]) == (len(reasons), frame.columns)
    assert cli(*arguments, "--format", "csv").stdout == Path("r.csv").read_text("utf-8")
    assert frame.columns == pl.read_csv("r.csv").columns == ["prediction", "reason_1", "value_1"]
    assert frame["reason_1"].to_list() == [row[0]["feature"] for row in reasons]
    grid_flags = ["--feature", "a", "--given", "b", "--given", '{"c": [0]}', "--points", 3]
    assert not cli(
        "partial-dependence", *surrogate_arguments, *grid_flags, "--out", "g.png", "--out", "g.csv"
    ).exit_code
    assert Path("g.png").read_bytes().startswith(b"\x89PNG")
    assert pl.read_csv("g.csv").columns == ["b", "c", "a", "value", "support"]
    result = cli("tree", *surrogate_arguments, "--table", "rows", "--out", "t.sql")
    assert 'FROM "rows"' in Path("t.sql").read_text() == result.stdout
    assert "Strength" in cli("report", *surrogate_arguments, "--out", "r.html", "--format", "table").stdout
    assert '"pd scale":' in Path("r.html").read_text("utf-8")
    assert "a × b" in cli("strengths", *surrogate_arguments, "--format", "table").stdout
    assert cli("strengths", *surrogate_arguments, "--min-strength", 9, "--format", "table").exit_code == 0


def test_bad_input_is_exit_code_2_with_its_cause(cli, surrogate_arguments):
    for arguments, expected_message in [
        (["ale"], "feature: Field required"),
        (["ale", "--feature", "nope"], "nope"),
        (["ice", "--feature", "a", "--out", "x.csv"], "must end in .json or .svg or .png"),
        (["predict", "none.csv"], "none.csv"),
        (["searches", "--missing", "NA"], "need a table"),
        (["interaction", "--feature", "a", "--grid", "3"], "--grid takes JSON"),
    ]:
        result = cli(arguments[0], *surrogate_arguments, *arguments[1:])
        assert (result.exit_code, result.stdout) == (2, ""), arguments
        assert expected_message in result.stderr


def predict_product(rows):
    return rows["a"] * rows["b"]


def predict_sum(rows):
    return rows["a"] + rows["b"]


def test_saved_file_takes_its_model_again_as_a_function_or_an_endpoint(cli, table_directory):
    rows_path, function_name = table_directory / "base.csv", f"{__name__}:predict_product"
    fit_flags = ["--ignore", "y", "--probe-rows", 300, "--trees", 1, "--max-nodes", 2, "--out", "saved.json"]
    assert cli("explain", rows_path, "--predict", function_name, *fit_flags).exit_code == 0
    expected = predict_product(pl.read_csv(rows_path)).to_list()
    with run_mock_server(make_model_handler("mlflow", predict_product)) as server:
        endpoint = json.dumps({"url": server.url, "protocol": "mlflow"})
        for flags in (["--predict", function_name], ["--model", endpoint]):
            reply = json.loads(cli("predict", "saved.json", rows_path, *flags).stdout)
            assert (reply["basis"], reply["predictions"]) == ("model", pytest.approx(expected))
        for flags, message in [
            (["--predict", f"{__name__}:predict_sum"], "not the model that was explained"),
            (["--model", server.url], "Give a live model as"),
            (["--model", "model.onnx", "--predict", function_name], "either --model or --predict"),
        ]:
            result = cli("predict", "saved.json", rows_path, *flags)
            assert (result.exit_code, message in result.stderr) == (2, True)
