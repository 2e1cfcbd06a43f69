"""The package is laid out as docs/architecture.md and docs/api.md say."""

import ast
import re
import sys
from collections import Counter
from pathlib import Path

import qdiffuse as qd
from tests.test_docs import ROOT


def test_imports_run_one_way():
    layers = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    assert set(layers) == {file.parent.name for file in ROOT.glob("qdiffuse/*/__init__.py")}
    upward = []
    for place, layer in enumerate(layers[1:], 1):
        above = ("qdiffuse", *(f"qdiffuse.{name}" for name in layers[:place]))
        for file in (ROOT / "qdiffuse" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    modules = (
                        [node.module]
                        if isinstance(node, ast.ImportFrom)
                        else [one.name for one in node.names]
                    )
                    upward += [(file.name, one) for one in modules if ".".join(one.split(".")[:2]) in above]
    assert upward == []


def test_the_api_page_lists_every_export_and_nothing_else():
    page = (ROOT / "docs/api.md").read_text("utf-8").split("## Command line")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(qd.__all__)
    assert all(getattr(qd, name).__doc__ for name in qd.__all__)


def test_no_class_name_is_used_twice():
    trees = [ast.parse(file.read_text("utf-8")) for file in ROOT.glob("qdiffuse/**/*.py")]
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_mixtures_sample_runs_code_in_few_files_and_the_architecture_page_names_them_all():
    model, sample, package, files = qd.load("digits"), qd.sample, ROOT / "qdiffuse", set()
    sample(model, 1, 2)  # Whatever loads on first use has then loaded.
    sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
    try:
        sample(model, 2)
    finally:
        sys.setprofile(None)
    ours = {file.relative_to(package).as_posix() for file in files if file.is_relative_to(package)}
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    assert 10 < len(ours) <= 24
    assert {file for file in ours if f"{file}`" not in page} == set()


def test_every_file_that_the_architecture_page_names_exists():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    assert len(named) > 20
    assert [file for file in named if not (ROOT / "qdiffuse" / file).exists()] == []
