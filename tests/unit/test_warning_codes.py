"""docs/warnings.md lists exactly the warning codes that the source can emit."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
NOTICE_CONSTRUCTORS = {"Notice", "add_warning", "build_column_notices"}


def iter_code_arguments(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Call) and node.args:
            function_name = ast.unparse(node.func)
            if function_name.rpartition(".")[2] in NOTICE_CONSTRUCTORS:
                yield node.args[0]


def test_warnings_page_lists_every_warning_code():
    paths = [path for name in ("engine", "workers", "service") for path in ROOT.glob(f"{name}/functree*/**/*.py")]
    nodes = [node for path in paths for argument in iter_code_arguments(path) for node in ast.walk(argument)]
    source_codes = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    cells = " ".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", cells)) == source_codes
