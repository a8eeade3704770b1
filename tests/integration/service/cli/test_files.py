"""The files that commands reject as inputs and as outputs."""

import shutil

import pytest


@pytest.fixture
def parts_directory(cli, table_directory, tmp_path):
    (tmp_path / "parts").mkdir()
    shutil.copy(table_directory / "base.csv", "parts/0.csv")
    shutil.copy(table_directory / "base.csv", "parts/1.json")
    (tmp_path / "saved.json").write_text("{}")
    (tmp_path / "hardlink.json").hardlink_to("saved.json")
    return tmp_path / "parts"


@pytest.mark.parametrize(
    "command",
    [
        "explain parts --target y --out parts/1.json",
        "explain parts/0.csv --model saved.json --out hardlink.json",
        "attributions saved.json parts --out parts/0.csv",
        "predict saved.json parts/*.csv --out parts/0.csv",
        "drift saved.json parts/0.csv --baseline parts --out parts/1.json",
        "strengths saved.json --out hardlink.json",
        "compare saved.json saved.json --data parts --out parts/1.json",
        "predict saved.json s3://functree/parts --out s3://functree/parts/0.csv",
    ],
)
def test_output_that_is_an_input_is_rejected(command, cli, parts_directory, monkeypatch):
    monkeypatch.setattr("functree_common.s3.connect_s3", None)
    result = cli(*command.split())
    assert result.exit_code == 2
    assert "would overwrite the input" in result.stderr


def test_file_in_a_delta_table_is_rejected(cli, parts_directory):
    (parts_directory / "_delta_log").mkdir()
    result = cli("explain", "parts/0.csv", "--target", "y")
    assert result.exit_code == 2
    assert "Delta Lake" in result.stderr
