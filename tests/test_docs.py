"""The code in the README and the docs runs as it stands."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import qdiffuse as qd

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    assert "qd" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_a_pages_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("tool, page", [("tutorial_figures", "tutorial"), ("field_figures", "fields")])
def test_a_pages_figures_can_be_drawn_again(tool, page, tmp_path, monkeypatch):
    script = ROOT / f"docs/tools/{tool}.py"
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    shown = re.findall(r"\]\(images/(.+?)\)", (ROOT / f"docs/{page}.md").read_text("utf-8"))
    assert sorted(file.name for file in tmp_path.iterdir()) == sorted(shown)


def test_the_sites_reference_lists_every_export():
    exports = {*qd.__all__, *(f"amplification.{name}" for name in qd.amplification.__all__)}
    listed = site_hooks()["public_names"]()
    assert {name.removeprefix("qdiffuse.") for name in listed} == exports - {"amplification"}


def test_the_sites_navigation_takes_up_a_page_that_the_readme_does_not_list():
    navigation = site_hooks()["navigation"](["a-new-page.md", "api.md", "tutorial.md"])
    assert navigation[1:] == ["tutorial.md", "api.md", "reference.md", "a-new-page.md"]


def test_the_site_follows_links_to_repository_files_and_leaves_broken_ones_to_fail():
    text = "[a](../examples/shots.py) [b](../README.md#limits) [c](../nothing.py) `[d](../LICENSE)`"
    assert site_hooks()["relinked"](text, "docs/page.md") == (
        "[a](repository/examples/shots.py.md) [b](index.md#limits) [c](../nothing.py) `[d](../LICENSE)`",
        ["examples/shots.py", "README.md"],
    )


def site_hooks():
    return runpy.run_path(str(ROOT / "docs/tools/hooks.py"))
