"""import-linter checks only import statements. These tests also count modules named in strings."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[2]
PACKAGE_DIRECTORIES = {
    "functree": "engine",
    "functree_workers": "workers",
    "functree_service": "service",
    "functree_client": "client",
    "functree_common": "common",
}


def iter_modules_in_strings(path, modules):
    """Yield the modules in strings such as "a.b", "a.b:name" and "a.b.name", except
    logger names.
    """
    source = re.sub(r"getLogger\(.*?\)", "getLogger()", path.read_text())
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant) and re.fullmatch(r"\w+\.[\w.:]+", str(node.value)):
            name = str(node.value).partition(":")[0]
            module = name if name in modules else name.rpartition(".")[0]
            if module in modules and module not in PACKAGE_DIRECTORIES:
                yield module


def get_layer(module, depth):
    """Truncate ``module`` to ``depth`` names. The import contract layers `core` and `serialization` by module."""
    if depth == 2 and module.startswith(("functree.core.", "functree.serialization.")):
        return module
    return ".".join(module.split(".")[:depth])


@pytest.fixture(scope="module")
def dependencies():
    graph = grimp.build_graph(*PACKAGE_DIRECTORIES, cache_dir=None)
    imports_by_module = {}
    for package, directory in PACKAGE_DIRECTORIES.items():
        for path in (ROOT / directory / package).rglob("*.py"):
            parts = path.relative_to(ROOT / directory).with_suffix("").parts
            module = ".".join(parts).removesuffix(".__init__")
            string_imports = set(iter_modules_in_strings(path, graph.modules))
            if path.stem != "__init__":
                # A module names its package to locate templates or data.
                string_imports.discard(module.rpartition(".")[0])
            imports_by_module[module] = graph.find_modules_directly_imported_by(module) | string_imports
    return imports_by_module


def test_module_named_in_string_counts_as_dependency(dependencies):
    assert "functree_workers.tasks.queries" in dependencies["functree_workers.execution.registry"]


@pytest.mark.parametrize("depth", [1, 2, None], ids=["packages", "layers", "modules"])
def test_dependencies_including_strings_have_no_cycle(dependencies, depth):
    graph = defaultdict(set)
    for module, module_imports in dependencies.items():
        importer, *imported = (get_layer(name, depth) for name in (module, *module_imports))
        graph[importer] |= set(imported) - {importer}
    TopologicalSorter(graph).prepare()  # Raises CycleError, which lists the cycle.
