"""Virtual environments for the checks that are too slow for the test suite."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_uv(*arguments):
    command = [sys.executable, "-m", "uv", "--quiet", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def install_packages(venv_directory, *arguments):
    """Install into ``venv_directory``, creating it if necessary, and return its Python executable."""
    python = venv_directory / "bin" / "python"
    if not python.exists():
        run_uv("venv", "--python", sys.executable, venv_directory)
    run_uv("pip", "install", "--python", python, *arguments)
    return python


def get_installed_versions(python):
    lines = run_uv("pip", "list", "--format", "freeze", "--python", python).splitlines()
    return dict(line.split("==") for line in lines)
