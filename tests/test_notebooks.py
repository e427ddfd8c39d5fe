"""The tutorials run, and are stored with small, clean outputs."""

import re
import sys

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_ssde as ssde
from pymc_ssde.posterior.evidence.marginal_likelihood import MarginalLikelihood

from tutorials import FOLDER, code_cells, execute, read

NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
MAX_BYTES = 350_000
FEW_DRAWS = 10
# Its fits are so cheap that they can be long enough for `log_marginal_likelihood`.
DRAWS = {"economics": 200}


def test_the_readme_lists_every_tutorial():
    readme = (FOLDER.parents[1] / "README.md").read_text("utf-8")
    assert sorted(set(re.findall(r"docs/tutorials/([\w-]+)\.ipynb", readme))) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_stored_outputs_are_present_small_and_clean(name):
    assert (FOLDER / f"{name}.ipynb").stat().st_size < MAX_BYTES
    notebook = read(name)
    nbformat.validate(notebook)
    assert set(notebook.metadata) == {"kernelspec", "language_info"}

    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(set(cell.metadata) <= {"tags"} for cell in cells)  # so no timestamps

    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output.output_type != "error"
        data = output.get("data", {})
        assert set(data) <= {"text/plain", "text/html", "image/png"}
        text = output.get("text", "") + data.get("text/plain", "")
        assert not re.search(r"Warning|Traceback|site-packages", text)


def has_parameters():
    return any(rv.name not in ("z_path", "y") for rv in pm.Model.get_context().free_RVs)


def shorten_fits(monkeypatch, draws):
    sample, estimate = pm.sample, ssde.log_marginal_likelihood

    def short_sample(*_, **options):
        short = {"tune": draws, "chains": 2, "cores": 1, "compute_convergence_checks": False}
        if draws == FEW_DRAWS and "step" not in options and has_parameters():
            short["nuts"] = {"starts": 1, "sweeps": 1}
        return sample(draws, **options | short)

    def refused_estimate(*arguments, **options):
        """The draws are counted only after the model and the other arguments have been accepted."""
        with pytest.raises(ValueError, match=f"only {draws} draws"):
            estimate(*arguments, **options)
        return MarginalLikelihood(np.nan, np.nan)

    monkeypatch.setattr(pm, "sample", short_sample)
    if draws == FEW_DRAWS:
        monkeypatch.setattr(ssde, "log_marginal_likelihood", refused_estimate)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_the_code_runs_with_few_draws(name, monkeypatch):
    shorten_fits(monkeypatch, DRAWS.get(name, FEW_DRAWS))
    monkeypatch.chdir(FOLDER)
    monkeypatch.setattr(sys, "path", [*sys.path])
    plt.switch_backend("Agg")
    namespace = {"__name__": "__main__"}
    # PyMC's own functions are called so seldom that compiling them would not pay.
    with plt.rc_context(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        for number, cell in enumerate(code_cells(read(name)), 1):
            exec(compile(cell.source, f"{name}, cell {number}", "exec"), namespace)
            plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_notebook_runs_at_full_length(name):
    execute(read(name))
