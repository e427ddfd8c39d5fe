"""The README, the manual and the demo say what is so."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde import demo

from manual import PAGES, ROOT, examples, run_page
from monte_carlo import assert_mean, effective_size

RUN_ELSEWHERE = "docs/how-to/save-and-scale.md"


def assert_stock_nuts_agrees(found):
    """The page fits one model twice, and the second time moves its parameters with pm.NUTS."""
    assert [type(step) for step in found["steps"]] == [ssde.BFFB, pm.NUTS]
    for name in ("rate", "A", "b", "D", "sigma"):
        ours, stock = (found[fit].posterior[name].values for fit in ("idata", "stock"))
        error = ours.std((0, 1)) / np.sqrt(effective_size(ours))
        assert_mean(stock, ours.mean((0, 1)), error, least_effective=20, what=name)


def assert_peaks_are_reported(found):
    assert "The chains are on 2 different peaks" in found["report"].problems[0]


def assert_two_modes_predict_better_than_one(found):
    one, two = (
        ssde.filter_forward(found["fits"][k], thin=20, model=found["declare"](*found["new"], k))
        for k in (1, 2)
    )
    assert found["score"](two["log_predictive"]) > found["score"](one["log_predictive"]) + 5


# These pages are run as they are written, and all others with few draws.
CLAIMS = {
    "docs/how-to/write-a-model.md": assert_stock_nuts_agrees,
    "docs/how-to/fix-convergence.md": assert_peaks_are_reported,
    "docs/how-to/choose-a-model.md": assert_two_modes_predict_better_than_one,
}


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != RUN_ELSEWHERE]
)
def test_examples_run(page, tmp_path):
    found = run_page(page, tmp_path, briefly=page not in CLAIMS)
    if page in CLAIMS:
        CLAIMS[page](found)


def anchors(file):
    """Return the anchors that GitHub and MyST give the headings of a Markdown file."""
    prose = re.sub(r"^```.*?^```", "", file.read_text("utf-8"), flags=re.S | re.M)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, "CHANGELOG.md"])
def test_links_lead_somewhere(page):
    source, broken = ROOT / page, []
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", source.read_text("utf-8")
    ):
        target = source.parent / path if path else source
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


@pytest.mark.long
def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    demo.main()
    printed = capsys.readouterr().out
    assert "volatility[volatile]" in printed and "No problem found." in printed
    assert (tmp_path / "tbill.png").stat().st_size > 10_000
    idata = az.from_netcdf(tmp_path / "tbill.nc")
    volatile = idata.posterior["z"].mean(("chain", "draw"))
    assert volatile.sel(quarter=slice("1980-01", "1982-06")).min() > 0.9
    assert volatile.sel(quarter=slice("1961", "1965")).max() < 0.05
    assert volatile.sel(quarter=slice("1996", "1999")).max() < 0.05
    rhat = az.rhat(idata, var_names=["leave", "volatility", "reversion", "level", "noise", "y"])
    assert max(values.max() for values in rhat.data_vars.values()) <= 1.01
    assert not idata.sample_stats["diverging"].any()
