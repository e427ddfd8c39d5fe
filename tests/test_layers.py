"""Imports point down the layers, and upstream's private parts are used in two places only."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymc_ssde

PACKAGE = Path(pymc_ssde.__file__).parent
ORDER = """
decoding steps plots grid
posterior.checks posterior.diagnostics posterior.evidence posterior.labels posterior.filtering
posterior.loo posterior.summaries posterior.paths posterior.trace
chain.draws chain.peaks chain.initialisation chain.parameters chain.routes chain.moves
chain.likelihood chain.state packing reading models distributions distributions.rates
distributions.arguments frames ops callbacks symbolic
kernels.grid kernels.hmc kernels.densities kernels.smc kernels.loo kernels.hybrid kernels.exposures
kernels.moves kernels.hmm kernels.ctmc kernels.kalman kernels.linalg kernels.jit
"""
LAYERS = ORDER.split()
MOST_MODULES = 14


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folder = ".".join(file.parent.relative_to(PACKAGE.parent).parts)
            module = resolve_name("." * node.level + (node.module or ""), folder)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layer_of(name):
    """Return the innermost layer that an imported name lies in, or None."""
    return max((own for own in LAYERS if name.startswith(f"pymc_ssde.{own}.")), default=None)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    files = list(PACKAGE.joinpath(*layer.split(".")).glob("*.py"))
    assert 1 < len(files) <= MOST_MODULES + 1
    above = LAYERS[: LAYERS.index(layer)]
    barred = ("pymc.", "pytensor.", "pymc_ssde._compat.") if layer.startswith("kernels") else ()
    found = [(file.name, f"{name}.") for file in files for name in imports(file)]
    assert [own for own in found if layer_of(own[1]) in above or own[1].startswith(barred)] == []


def test_every_file_is_in_a_layer_and_every_folder_says_what_it_is_for():
    files = list(PACKAGE.rglob("*.py"))
    folders = [*LAYERS, "_compat"]
    strays = [f for f in files if ".".join(f.parent.relative_to(PACKAGE).parts) not in folders]
    assert {file.stem for file in strays} == {"__init__", "demo", "version"}
    for folder in {file.parent for file in files}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder


@pytest.mark.parametrize(
    ("door", "pattern"),
    [
        (
            "kernels/jit/linking.py",
            r"numba\.core(?! import event|\S+ import Attr)|\.call_conv|\.fndesc",
        ),
        (
            "_compat",
            r"\._competence|_progressbar_config|currentframe|_getframe|pytensor\.link|\.vm\.|\.container\.",
        ),
    ],
)
def test_private_parts_of_upstream_are_used_in_one_place(door, pattern):
    files = [f for f in PACKAGE.rglob("*.py") if re.search(pattern, f.read_text("utf-8"))]
    assert files and all(file.is_relative_to(PACKAGE / door) for file in files)


def test_private_names_of_pymc_and_pytensor_are_imported_by_compat_alone():
    private = re.compile(r"(pymc|pytensor)\b.*(\._|_db$|\.initial_point\.|\.ValuedRV$)")
    files = {f for f in PACKAGE.rglob("*.py") if any(map(private.match, imports(f)))}
    assert {file.parent for file in files} == {PACKAGE / "_compat"}


def test_compat_imports_nothing_else_of_the_package():
    names = [name for file in (PACKAGE / "_compat").glob("*.py") for name in imports(file)]
    assert [name for name in names if layer_of(f"{name}.")] == []
