import gc

import pytensor
import pytest

from interpreter import interpreter


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """In ordinary tests PyMC's own functions, such as that of the initial point, run in Python.

    Compiling them takes longer than such a test. What the steps compile is not affected.
    """
    as_for_users = any(map(item.get_closest_marker, ["compiled", "long", "slow"]))
    with pytensor.config.change_flags(**({} if as_for_users else {"mode": "FAST_COMPILE"})):
        return (yield)


@pytest.fixture(autouse=True)
def fewer_collections(request):
    """Compiling makes many objects that live on, and scanning them takes a tenth of a long test."""
    usual = gc.get_threshold()
    if request.node.get_closest_marker("long"):
        gc.set_threshold(100_000, 10, 10)
    yield
    gc.set_threshold(*usual)


@pytest.fixture
def interpreted(monkeypatch):
    """The steps evaluate a model's graphs without compiling them."""
    monkeypatch.setattr("pymc_ssde.callbacks.flat_function._compile", interpreter())
