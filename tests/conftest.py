import pytest

from interpreter import interpreter


@pytest.fixture
def interpreted(monkeypatch):
    """The steps evaluate a model's graphs without compiling them."""
    monkeypatch.setattr("pymc_ssde.reading.flat_function._compile", interpreter())
