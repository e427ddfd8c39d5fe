"""Imports point down the layers."""

import re
from pathlib import Path

import pytest

import pymc_ssde

PACKAGE = Path(pymc_ssde.__file__).parent
LAYERS = ["posterior", "models", "steps", "distributions", "ops", "kernels"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    forbidden = [rf"pymc_ssde\.{above}" for above in LAYERS[: LAYERS.index(layer)]]
    forbidden += ["pymc_ssde(?= )", *(["pymc", "pytensor"] if layer == "kernels" else [])]
    pattern = re.compile(rf"^\s*(from|import) ({'|'.join(forbidden)})\b", re.M)
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    assert [file.name for file in files if pattern.search(file.read_text("utf-8"))] == []
