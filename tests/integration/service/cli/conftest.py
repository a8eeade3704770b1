import sys
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

from functree_service.cli import main


class CommandResult(NamedTuple):
    exit_code: int
    stdout: str
    stderr: str


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """A function that runs the command in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.delenv("FUNCTREE_LOG_LEVEL", raising=False)
    monkeypatch.setenv("COLUMNS", "200")

    def run_command(*arguments):
        monkeypatch.setattr(sys, "argv", ["functree", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        return CommandResult(exit_info.value.code or 0, *capsys.readouterr())

    return run_command


@pytest.fixture(scope="session")
def table_directory(tmp_path_factory):
    """``base`` and ``same`` are samples of one process; ``planted`` adds the interaction b × c."""
    directory = tmp_path_factory.mktemp("tables")
    for seed, (name, interaction_weight) in enumerate({"base": 0, "same": 0, "planted": 1.5}.items()):
        rng = np.random.default_rng(seed)
        a, b, c = rng.uniform(-1, 1, (3, 1500))
        y = 2 * a + b + c + 2 * a * b + interaction_weight * b * c + rng.normal(0, 0.05, 1500)
        pl.DataFrame({"a": a, "b": b, "c": c, "y": y}).write_csv(directory / f"{name}.csv")
    return directory
