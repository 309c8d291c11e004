"""The order of the layers, and what importing the package does."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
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
    {"measures", "_likelihood", "_design"},
    {"_optimize"},
    {"_inference"},
    {"plots"},
    {"_models"},
    {"_comparison", "_fit_families", "_simulation", "testing", "sklearn"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported_parts(source, package):
    """Yield the parts of dlreg that a module of `package` imports, however it spells that."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("dlreg."))


def test_every_spelling_of_an_import_is_seen():
    source = "from ...plots import a; from . import b; import dlreg._models; from dlreg import x"
    found = imported_parts(source, "dlreg._inference.checks")
    assert list(found) == ["plots", "_inference", "_models", "x"]


@pytest.mark.parametrize("part", sorted(RANK))
def test_imports_run_one_way(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        imported = imported_parts(path.read_text(), package)
        assert {other for other in imported if RANK[other] >= RANK[part]} <= {part}, path


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {"__init__", *RANK}


def test_importing_loads_no_optional_package():
    code = (
        "import sys, dlreg; print({'matplotlib', 'dask', 'pytest', 'sklearn'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert output.stdout.strip() == "set()"
