import json
import os
import pty
import re
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import polars as pl
import pytest

from functree.serialization.exports import import_analysis
from tests.support.harness import FUNCTREE_EXECUTABLE, build_environment


def get_top_effect_features(report):
    return [effect["features"] for effect in report["outputs"][0]["effects"][:4]]


@pytest.mark.integration
def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", FUNCTREE_EXECUTABLE, "explain", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--prediction-column" in result.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "polars", "numba", "matplotlib", "fastapi", "httpx"}


def test_all_released_flags_exist(cli):
    released_flags = """target prediction-column predict probe-rows ignore feature categorical
    one-hot
    weights feature-groups group-by time-order exposure class scale name model model-column
    model-levels model-rounds protocol model-header model-output fill-missing batch-size out url
    format max-order max-nodes forbid smoother loss trees seed encoding delimiter decimal date-order
    header no-header skip-rows skip-footer sheet keep-index missing text numeric dates"""
    assert set(released_flags.split()) <= set(re.findall(r"--([\w-]+)", cli("explain", "-h").stdout))


def test_piped_output_is_json_and_out_writes_both_files(cli, table_directory):
    output_flags = "--out", "r.html", "--out", "r.json"
    result = cli("explain", table_directory / "base.csv", "--target", "y", *output_flags)
    assert (result.exit_code, result.stderr) == (0, "")
    report = json.loads(result.stdout)
    assert sorted(get_top_effect_features(report)) == [["a"], ["a", "b"], ["b"], ["c"]]
    assert "What drives <bdi>y</bdi>" in Path("r.html").read_text("utf-8")
    assert import_analysis(Path("r.json").read_bytes()).report.model_dump(mode="json") == report
    assert sorted(path.name for path in Path().iterdir()) == ["r.html", "r.json"]


def test_local_and_remote_runs_produce_the_same_report_and_files(cli, table_directory, service):
    arguments = "explain", table_directory / "base.csv", "--prediction-column", "y", "--ignore", "c"
    local_result = cli(*arguments, "--out", "here.json")
    remote_result = cli(*arguments, "--url", service.url, "--out", "there.json", "--out", "r.html")
    assert remote_result.exit_code == 0
    report = json.loads(remote_result.stdout)
    assert json.loads(local_result.stdout) == report | {"id": None}
    exports = [json.loads(Path(name).read_bytes()) for name in ("here.json", "there.json")]
    assert exports[0] == exports[1] | {"id": None}
    assert report["id"] in Path("r.html").read_text("utf-8")


def test_read_and_fit_flags_are_applied(cli, table_directory):
    frame = pl.read_csv(table_directory / "base.csv")
    frame.write_csv("plain.txt", separator=";", decimal_comma=True, include_header=False)
    read_flags = "--no-header", "--delimiter", "semicolon", "--decimal", ","
    fit_flags = "--forbid", "column_1,column_2", "--smoother", "column_3=local_linear", "--seed", 4
    request_flags = "--target", "column_4", "--one-hot", "{}", "--name", "run 7"
    report = json.loads(cli("explain", "plain.txt", *read_flags, *fit_flags, *request_flags).stdout)
    assert (report["rows"], report["name"], report["options"]["seed"]) == (1500, "run 7", 4)
    assert report["options"]["smoother"] == {"column_3": "local_linear"}
    assert ["column_1", "column_2"] not in get_top_effect_features(report)


def test_control_codes_and_markup_in_names_are_escaped(cli, table_directory):
    names = {"a": "\x1b[2J\x9b31m", "b": "[/bold] :smile: <b>", "y": "[red]y\u202e"}
    pl.read_csv(table_directory / "base.csv").rename(names).write_parquet("odd.parquet")
    table_result, json_result, error_result = (
        cli("explain", "odd.parquet", "--target", target, "--format", format)
        for target, format in ((names["y"], "table"), (names["y"], "json"), ("\x1b[1m", "json"))
    )
    assert "\\x1b[2J\\x9b31m × [/bold] :smile: <b>" in table_result.stdout
    assert "Effect on [red]y\\u202e" in table_result.stdout
    assert json.loads(json_result.stdout)["outcome"] == names["y"]
    assert not set(table_result.stdout + json_result.stdout + error_result.stderr) & set("\x1b\x9b\u202e")


@pytest.mark.integration
def test_terminal_shows_progress_bar_and_table_for_stdin_input(table_directory):
    reader, terminal = pty.openpty()
    variables = build_environment(TERM="xterm")
    command = [FUNCTREE_EXECUTABLE, "explain", "-", "--target", "y"]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=terminal, stderr=terminal, env=variables)
    os.close(terminal)
    output = b""
    # The bar appears while the command waits for stdin.
    while b"functree: [" not in output:
        output += os.read(reader, 65536)
    with process.stdin as stdin:
        stdin.write((table_directory / "base.csv").read_bytes())
    with suppress(OSError):
        while chunk := os.read(reader, 65536):
            output += chunk
    os.close(reader)
    assert process.wait() == 0
    assert "Strength" in output.decode()
    assert "a × b" in output.decode()


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("rows.csv", "one of --target, --prediction-column"),
        ("rows.csv --target y --prediction-column y", "one of --target"),
        ("rows.csv --taget y", "--target"),
        ("rows.csv --target yy", "Did you mean 'y'"),
        ("rows.csv --target y --max-order 0", "max_order"),
        ("rows.csv --target y --encoding klingon", "encoding"),
        ("rows.csv --target y --one-hot a", "--one-hot takes JSON"),
        ("rows.csv --target y --out r.pdf", "must end in .html or .json"),
        ("rows.csv --target y --out nowhere/r.html", "no writable directory"),
        ("rows.csv --target y --url ftp://", "http"),
        ("rows.json --target y --out rows.json", "would overwrite the input"),
        ("absent.csv --target y", "absent.csv: No such file"),
        ("*.absent --target y", "No file matches"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(cli, table_directory, arguments, expected_message):
    Path("rows.csv").symlink_to(table_directory / "base.csv")
    Path("rows.json").write_text("[]")
    result = cli("explain", *arguments.split())
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert expected_message in result.stderr


def test_service_rejection_exits_with_code_2_and_preserves_the_output_file(cli, table_directory, service):
    Path("r.html").write_text("earlier")
    result = cli("explain", table_directory / "base.csv", "--target", "yy", "--url", service.url, "--out", "r.html")
    assert result.exit_code == 2
    assert "Did you mean 'y'" in result.stderr
    assert Path("r.html").read_text() == "earlier"


def test_unreachable_service_exits_with_code_3(cli, table_directory, monkeypatch):
    monkeypatch.setattr("functree_service.cli.explanations._MAX_RETRIES", 0)
    with socket.socket() as bound_socket:
        bound_socket.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{bound_socket.getsockname()[1]}"
        result = cli("explain", table_directory / "base.csv", "--target", "y", "--url", url)
    assert (result.exit_code, result.stderr.count("\n")) == (3, 1)
    assert url in result.stderr
