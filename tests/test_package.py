"""The order of the layers, and what importing the package does."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dlreg

PACKAGE = Path(dlreg.__file__).parent
# A module imports from its own package or from an earlier line.
LAYERS = [
    {"_exceptions"},
    {"_numerics", "datasets"},
    {"families"},
    {"_distribution"},
    {"measures", "_estimation", "_design"},
    {"_inference"},
    {"plots"},
    {"_models"},
    {"_comparison", "_fit_families", "_simulation", "testing"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "dlreg":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


@pytest.mark.parametrize("part", sorted(RANK))
def test_imports_run_one_way(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]:
        later = {other for other in imported_parts(path) if RANK[other] >= RANK[part]}
        assert later <= {part}, path


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {"__init__", *RANK}


def test_importing_loads_no_optional_package():
    code = "import sys, dlreg; print({'matplotlib', 'dask', 'pytest'} & set(sys.modules))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert output.stdout.strip() == "set()"
