"""Each public name documents its arguments, and has an example that runs as it is shown."""

import contextlib
import doctest
import inspect
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytensor
import pytest

import pymc_ssde as ssde

PUBLIC = {name: getattr(ssde, name) for name in ssde.__all__}
RETURNED = [own.__annotations__["return"] for own in PUBLIC.values() if inspect.isfunction(own)]
RESULTS = {
    own.__name__: own
    for own in RETURNED
    if inspect.isclass(own) and own.__module__.startswith("pymc_ssde")
}
DOCUMENTED = PUBLIC | RESULTS
IN_FULL = ["log_marginal_likelihood", "MarginalLikelihood"]  # These need converged chains.


def section(own, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(own), re.S | re.M)
    return found[1] if found else ""


def described(text):
    """The names of those entries of a section that have a description."""
    heads = re.findall(r"^(\S.*)\n    \S", text, re.M)
    return sorted(name.lstrip("*") for head in heads for name in head.split(" : ")[0].split(", "))


def arguments(own):
    if not inspect.isclass(own):
        return list(inspect.signature(own).parameters)
    if "dist" in vars(own):
        return ["name", *arguments(own.dist)]
    return arguments(own.__init__ if "__init__" in vars(own) else own.__new__)[1:]


def run_examples(own, namespace):
    """Run the examples as a script would, and compare the output of those that show any."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for example in doctest.DocTestParser().get_examples(section(own, "Examples")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(
                compile(example.source, "example", "single" if example.want else "exec"), namespace
            )
        if example.want:
            got = printed.getvalue()
            assert doctest.OutputChecker().check_output(example.want, got, flags), got
    return namespace


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_the_result_are_described(name):
    own = PUBLIC[name]
    assert described(section(own, "Parameters")) == sorted(arguments(own))
    assert inspect.isclass(own) or described(section(own, "Returns"))


def test_every_attribute_of_a_result_is_described():
    assert RESULTS.keys() >= {"Diagnosis", "MarginalLikelihood"}
    for own in RESULTS.values():
        properties = [name for name, value in vars(own).items() if isinstance(value, property)]
        public = [name for name in [*own.__annotations__, *properties] if name[0] != "_"]
        assert described(section(own, "Attributes")) == sorted(public)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_name_has_an_example_and_a_page(name):
    examples = doctest.DocTestParser().get_examples(section(DOCUMENTED[name], "Examples"))
    call = "ssde." if name in RESULTS else f"ssde.{name}("
    assert any(call in example.source for example in examples)
    index = (Path(__file__).parents[1] / "docs/reference/index.md").read_text("utf-8")
    assert re.search(rf"^   (~\S+\.)?{name}$", index, re.M)


# One test for all, since each worker of pytest-xdist would otherwise repeat the common fit.
@pytest.mark.long
def test_the_examples_run(monkeypatch):
    sample, settings = pm.sample, {"cores": 1, "progressbar": False, "random_seed": 1}
    monkeypatch.setattr(pm, "sample", lambda n=1000, **own: sample(**{"draws": n} | own | settings))
    common = run_examples(ssde, {})

    def run(names):
        for name in names:
            print(f"The examples of {name}")
            run_examples(DOCUMENTED[name], common | {"idata": common["idata"].copy()})
            plt.close("all")

    run(IN_FULL)
    settings |= {"draws": 5, "tune": 5, "chains": 1}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        run(name for name in DOCUMENTED if name not in IN_FULL)
