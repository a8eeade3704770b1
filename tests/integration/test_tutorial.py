"""The tutorial runs as written, and prints the output that it shows.

To regenerate its output and plots, run this file as a script in the directory docs/tutorial.
"""

import io
import os
import re
import subprocess
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.support.harness import FUNCTREE_EXECUTABLE

pytestmark = pytest.mark.integration

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(python|output|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"\d+\.?\d*")


def run_code_blocks(text):
    """Run the code blocks in ``text``, and return (documented, actual) pairs for its output blocks."""
    namespace, outputs = {}, []
    path = os.pathsep.join([str(Path(FUNCTREE_EXECUTABLE).parent), os.environ["PATH"]])
    for language, block in BLOCK.findall(text):
        if language == "python":
            with redirect_stdout(io.StringIO()) as stdout:
                exec(block, namespace)
            plt.close("all")
        elif language == "sh":
            subprocess.run(block, shell=True, check=True, env=os.environ | {"PATH": path})
        else:
            outputs.append((block, stdout.getvalue()))
    return outputs


def test_tutorial_reproduces_its_output_and_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text = PAGE.read_text("utf-8")
    outputs = run_code_blocks(text)
    assert len(outputs) == 5
    for expected_output, actual_output in outputs:
        assert NUMBER.sub("#", actual_output) == NUMBER.sub("#", expected_output)
        expected = [float(number) for number in NUMBER.findall(expected_output)]
        assert [*map(float, NUMBER.findall(actual_output))] == pytest.approx(expected, rel=0.05, abs=0.02)
    plot_files = {path.name for path in (PAGE.parent / "tutorial").iterdir()}
    assert plot_files == set(re.findall(r"\(tutorial/(.*?)\)", text))
    assert plot_files == {path.name for path in tmp_path.glob("*.png")}


if __name__ == "__main__":
    page = PAGE.read_text("utf-8")
    new_blocks = (f"```output\n{printed}```" for _, printed in run_code_blocks(page))
    PAGE.write_text(BLOCK.sub(lambda m: next(new_blocks) if m[1] == "output" else m[0], page), "utf-8")
    for name in ("live.json", "candidate.json", "comparison.html"):
        Path(name).unlink()
