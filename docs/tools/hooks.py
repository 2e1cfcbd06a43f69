"""MkDocs hooks that make a site of pages that are written to be read in the repository.

The README becomes the front page, and its table of pages orders the navigation. A file outside docs/ that
a page links to gets a page of its own. The reference lists whatever the package exports.
"""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".svg")
# Code comes first, so that something like a link inside code is left alone.
LINK = re.compile(r"^```.*?^```|`[^`\n]*`|(?<=\]\()(?!\w+:)(?P<path>[^)#\s]+)", re.MULTILINE | re.DOTALL)


def exports(path: Path) -> list[tuple[str, bool]]:
    """The names that a file imports from the package, and whether each is a module (`from . import x`)."""
    return [
        (alias.asname or alias.name, node.module is None)
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("qdiffuse"))
        for alias in node.names
    ]


def public_names() -> list[str]:
    """Every export of `qdiffuse/__init__.pyi` in alphabetical order, then those of the modules among them."""
    top = sorted(exports(ROOT / "qdiffuse/__init__.pyi"), key=lambda one: (one[1], one[0].lower()))
    names = []
    for name, is_module in top:
        package = ROOT / "qdiffuse" / name / "__init__.py"
        if is_module and package.exists():
            names += sorted((f"{name}.{inner}" for inner, _ in exports(package)), key=str.lower)
        else:
            names.append(name)
    return [f"qdiffuse.{name}" for name in names]


def reference() -> str:
    head = (
        "# Reference\n\nEvery public name, with its docstring. The [API](api.md) page groups them by job, "
        "and the [glossary](glossary.md) explains the words."
    )
    return "\n\n".join([head, *(f"::: {name}" for name in public_names())])


def address(path: str) -> str:
    """Where a file of the repository lies in the site."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/") and not path.startswith("docs/tools/"):
        return path.removeprefix("docs/")
    visible = re.sub(r"(^|/)\.", r"\1dot-", path)
    return f"repository/{visible}" + ("" if path.endswith((".md", *PICTURES)) else ".md")


def relinked(text: str, path: str) -> tuple[str, list[str]]:
    """The Markdown of the file at `path` with its links led into the site, and the files that they name.

    A link to a file that does not exist stays as it is, for the strict build to report.
    """
    targets = []

    def lead(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match["path"]))
        if target.startswith(("../", "/")) or not (ROOT / target).exists():
            return match[0]
        targets.append(target)
        return posixpath.relpath(address(target), posixpath.dirname(address(path)) or ".")

    return LINK.sub(lead, text), targets


def listing(path: str) -> str:
    """A page that shows a source file, or the names in a folder."""
    file = ROOT / path
    if file.is_dir():
        text = "\n".join(sorted(one.name for one in file.iterdir() if one.name != "__pycache__"))
    else:
        text = file.read_text("utf-8")
    language = {".py": "python", ".pyi": "python", ".toml": "toml", ".yml": "yaml"}.get(file.suffix, "text")
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"---\nsearch:\n  exclude: true\n---\n\n# `{path}`\n\n{fence}{language}\n{text}\n{fence}\n"


def navigation(pages: list[str]) -> list[object]:
    """The pages in the order of the README's table, and after them any that it does not list."""
    listed = re.findall(
        r"\]\(docs/([^)#]+\.md)", (ROOT / "README.md").read_text("utf-8").split("## Docs")[-1]
    )
    order = list(dict.fromkeys([*(page for page in listed if page in pages), *sorted(pages)]))
    order.insert(order.index("api.md") + 1, "reference.md")
    return [{"Home": "index.md"}, *order]


def on_files(files, config):
    pages = [file.src_uri for file in files.documentation_pages()]
    config.nav = navigation(pages)
    files.append(File.generated(config, "reference.md", content=reference()))

    waiting, seen = ["README.md", *(f"docs/{page}" for page in pages)], set()
    while waiting:
        path = waiting.pop()
        if path in seen:
            continue
        seen.add(path)
        file = files.get_file_from_path(address(path))
        inclusion = InclusionLevel.INCLUDED if path == "README.md" else InclusionLevel.NOT_IN_NAV
        if path.endswith(".md"):
            content, targets = relinked((ROOT / path).read_text("utf-8"), path)
            waiting += targets
            if file is not None:
                file.content_string = content
        elif file is None:
            content = (ROOT / path).read_bytes() if path.endswith(PICTURES) else listing(path)
        if file is None:
            files.append(File.generated(config, address(path), content=content, inclusion=inclusion))
    return files
