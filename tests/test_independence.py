"""Tests and benchmarks share only the folder ``reference``, and no reference leans on what it checks."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "tests/**/*.py": "benchmarks",
    "benchmarks/**/*.py": "tests",
    "reference/**/*.py": "tests benchmarks",
    "reference/*.py": "qdiffuse reference.trials",
    "docs/**/*.py": "tests benchmarks",
    "examples/**/*.py": "tests benchmarks reference",
    "qdiffuse/**/*.py": "tests benchmarks reference",
}


def imported(file):
    """The modules that a file imports, and the packages that they lie in."""
    names = []
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            package = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names += [package + one.name for one in node.names]
    return {".".join(name.split(".")[:depth]) for name in names for depth in (1, 2)}


@pytest.mark.parametrize("pattern", FORBIDDEN)
def test_a_folder_imports_nothing_that_it_must_stay_apart_from(pattern):
    files, forbidden = list(ROOT.glob(pattern)), set(FORBIDDEN[pattern].split())
    assert files
    assert [(file.name, name) for file in files for name in imported(file) & forbidden] == []
