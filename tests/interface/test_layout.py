"""The package's layers, and folders that can be read at a glance."""

import ast
import graphlib
import subprocess
from collections import Counter
from pathlib import Path

import pytest

import torchridge as tr

PACKAGE = Path(tr.__path__[0])
# From the top down. Modules that are not named hold only options, errors and display.
LAYERS = [
    {"__main__", "_cli", "_api", "_plot", "nn", "sconce", "mocks"},
    {"_pipeline", "_mocks"},
    {"_io"},
    {"_measure"},
    {"_web", "metrics"},
    {"_estimation"},
    {"_maps"},
    {"_sums"},
    {"_geometry"},
    {"_compute"},
]


@pytest.fixture(scope="module")
def imports():
    """For each module, those of the package that it imports anywhere."""
    paths = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    found = {}
    for name, path in paths.items():
        nodes = [
            node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        named = {f"{node.module}{tail}" for node in nodes for tail in ["", *(f".{each.name}" for each in node.names)]}
        found[name] = {
            each.removeprefix("torchridge.") for each in named if each.startswith("torchridge.")
        } & paths.keys()
    del found["__init__"]
    return found


def test_no_files_import_each_other_in_a_circle(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_imports_point_down_the_layers(imports):
    def depth(name):
        return next((rank for rank, layer in enumerate(LAYERS) if name.split(".")[0] in layer), len(LAYERS))

    assert [(name, other) for name, others in imports.items() for other in others if depth(other) < depth(name)] == []


def test_no_folder_has_over_twenty_files():
    listing = subprocess.run(["git", "ls-files"], cwd=PACKAGE.parent, capture_output=True, text=True)
    if listing.returncode:
        pytest.skip("this is no checkout")
    sizes = Counter(Path(line).parent for line in listing.stdout.splitlines())
    assert {folder: size for folder, size in sizes.items() if size > 20} == {}
