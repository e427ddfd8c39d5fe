"""Imports point down the layers, and upstream's private parts are used in two places only."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymc_ssde

PACKAGE = Path(pymc_ssde.__file__).parent
ABOVE_KERNELS = ["decoding", "steps", "plots", "grid", "posterior", "chain", "reading"]
ABOVE_KERNELS += ["models", "distributions", "ops"]
KERNELS = [
    f"kernels.{name}" for name in ("grid", "parameters", "hybrid", "jumps", "states", "base")
]
LAYERS = ABOVE_KERNELS + KERNELS


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folder = ".".join(file.parent.relative_to(PACKAGE.parent).parts)
            module = resolve_name("." * node.level + (node.module or ""), folder)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def within(name, folders):
    return any(f"{name}.".startswith(f"{folder}.") for folder in folders)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = [f"pymc_ssde.{below}" for below in LAYERS[LAYERS.index(layer) :]]
    guarded = ["pymc_ssde"]
    if layer in KERNELS:
        guarded += ["pymc", "pytensor"]
    else:
        allowed.append("pymc_ssde._compat")
    files = list(PACKAGE.joinpath(*layer.split(".")).rglob("*.py"))
    assert files
    found = [(file.name, name) for file in files for name in imports(file)]
    assert [pair for pair in found if within(pair[1], guarded) > within(pair[1], allowed)] == []


def test_every_file_is_in_a_layer_and_every_folder_says_what_it_is_for():
    files = {
        ".".join(f.relative_to(PACKAGE).with_suffix("").parts): f for f in PACKAGE.rglob("*.py")
    }
    strays = {name for name in files if not within(name, LAYERS)}
    assert strays == {"__init__", "_compat", "demo", "kernels.__init__"}
    for folder in {file.parent for file in files.values()}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder


@pytest.mark.parametrize(
    ("door", "pattern"),
    [
        (
            "kernels/base/linking.py",
            r"numba\.core(?! import event|\S+ import Attr)|\.call_conv|\.fndesc",
        ),
        ("_compat.py", r"currentframe|_getframe|pytensor\.link|\.vm\.|\.container\."),
    ],
)
def test_private_parts_of_upstream_are_used_in_one_place(door, pattern):
    files = [f for f in PACKAGE.rglob("*.py") if re.search(pattern, f.read_text("utf-8"))]
    assert files and all(file.is_relative_to(PACKAGE / door) for file in files)
