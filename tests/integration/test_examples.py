import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_xgboost_example_finds_the_true_effects(service, tmp_path):
    command = [sys.executable, EXAMPLES / "explain_xgboost.py", service.url]
    lines = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8").splitlines()
    strengths = {line[6:]: float(line[:4]) for line in lines[1:6]}
    assert float(lines[0].split()[-1]) > 0.98
    assert set(list(strengths)[:3]) == {"hour", "hour × day", "temperature"}
    assert strengths.get("feels_like", 0) < 0.1
    assert "<h2>The effects</h2>" in (tmp_path / "rides.html").read_text(encoding="utf-8")


def test_monthly_pipeline_blocks_only_the_month_with_changed_units(service, tmp_path):
    command = [sys.executable, EXAMPLES / "monthly_pipeline.py", service.url]
    lines = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8").splitlines()
    assert lines[1:-3:2] == ["  The retrain is released."] * 6
    assert lines[-3].startswith("August") and "through ['temp'" in lines[-3]
    assert lines[-2] == "  The retrain is held back."
    assert lines[-1].startswith("  'temp' now runs from")
    assert "What happened to the inputs" in (tmp_path / "August.html").read_text(encoding="utf-8")
