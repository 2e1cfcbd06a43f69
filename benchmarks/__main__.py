"""``python -m benchmarks [NAME ...]`` runs the named benchmarks, or all, and prints Markdown tables."""

import argparse
import importlib
import os
import pkgutil
import platform
from importlib.metadata import version
from pathlib import Path

NAMES = [found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)]) if found.name[0] != "_"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := sorted(set(names) - set(NAMES)):
        parser.error(f"unknown benchmark {unknown[0]!r}; there are {', '.join(NAMES)}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("pennylane", "pennylane-lightning", "torch"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")
    for name in names:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n{module.__doc__}\n\n| What | Measured |\n|---|---|")
        for what, value in module.run():
            print(f"| {what} | {value} |", flush=True)


if __name__ == "__main__":
    main()
