"""The three distributions declare what their code imports, and are consistent with each other."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from functree_common.version import VERSION

ROOT = Path(__file__).parents[2]
SOURCES = {
    ".": ["engine/functree", "workers", "service", "client/functree_client", "common"],
    "engine": ["engine/functree", "common"],
    "client": ["client/functree_client", "common"],
}
TRANSITIVE_PROVIDERS = {"pydantic_core": "pydantic"}


def read_project_metadata(directory):
    return tomllib.loads((ROOT / directory / "pyproject.toml").read_text())["project"]


def find_imported_packages(directory):
    """Return the third-party packages imported at module level. Optional ones are imported lazily."""
    packages = set()
    for source in SOURCES[directory]:
        for path in (ROOT / source).rglob("*.py"):
            for node in ast.parse(path.read_text()).body:
                if isinstance(node, ast.Import):
                    packages.update(alias.name.partition(".")[0] for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    packages.add(node.module.partition(".")[0])
    return {name for name in packages - sys.stdlib_module_names if not name.startswith("functree")}


@pytest.fixture(scope="module")
def providers():
    return packages_distributions()


@pytest.mark.parametrize("directory", SOURCES)
def test_a_distribution_declares_what_its_code_imports(directory, providers):
    declared = {Requirement(line).name for line in read_project_metadata(directory)["dependencies"]}
    for name in find_imported_packages(directory):
        candidates = providers[TRANSITIVE_PROVIDERS.get(name, name)]
        assert declared & set(map(canonicalize_name, candidates)), name


@pytest.mark.parametrize("directory", ["engine", "client"])
def test_partial_distribution_matches_version_and_bounds_of_full_distribution(directory):
    partial_project, full_project = read_project_metadata(directory), read_project_metadata(".")
    assert set(partial_project["dependencies"]) <= set(full_project["dependencies"])
    assert partial_project["requires-python"] == full_project["requires-python"]
    assert partial_project["version"] == full_project["version"] == VERSION


def test_every_dependency_is_pinned_within_its_bounds():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split()[0].split("==") for line in lines if not line.startswith("#"))
    full_project = read_project_metadata(".")
    extras = [line for extra in full_project["optional-dependencies"].values() for line in extra]
    for requirement in map(Requirement, [*full_project["dependencies"], *extras]):
        assert pins[requirement.name] in requirement.specifier, requirement
