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

RUN_ELSEWHERE = "docs/dask.md"


def assert_stock_nuts_agrees(readme):
    """The README fits one model twice, and the second time moves its parameters with pm.NUTS."""
    assert [type(step) for step in readme["steps"]] == [ssde.BFFB, pm.NUTS]
    for name in ("rates", "A", "b", "D", "sigma"):
        ours, stock = (readme[fit].posterior[name].values for fit in ("idata", "stock"))
        error = ours.std((0, 1)) / np.sqrt(effective_size(ours))
        assert_mean(stock, ours.mean((0, 1)), error, least_effective=20, what=name)


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != RUN_ELSEWHERE]
)
def test_examples_run(page, tmp_path):
    found = run_page(page, tmp_path)
    assert "idata" in found
    if page == "README.md":
        assert_stock_nuts_agrees(found)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / page).read_text("utf-8"))
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []


def test_the_reference_covers_the_public_names():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in ssde.__all__ if f"`{name}(" not in reference] == []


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
