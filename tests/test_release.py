"""The version has one source and is in every trace, and the packages hold what they need."""

import os
import re
import sys
import tarfile
import zipfile
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde

ROOT, NAME = Path(__file__).parents[1], "pymc_ssde_version"
BUILT = os.environ.get("SSDE_DIST")
from_the_wheel = pytest.mark.skipif(
    not BUILT, reason="SSDE_DIST does not name the folder of the wheel that is installed"
)


def test_the_changelog_and_the_citation_name_this_version():
    newest = re.search(r"^## (\d\S*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)
    cited = re.search(r"^version: (\S+)", (ROOT / "CITATION.cff").read_text("utf-8"), re.M)
    assert newest[1] == cited[1] == ssde.__version__


@pytest.mark.parametrize("checked", [True, False])
def test_a_saved_trace_records_the_version(checked, interpreted, tmp_path):
    with pm.Model():
        z = ssde.MarkovJumpProcess("z", [0.5, 0.5], times=[0.0, 1, 2])
        pm.Normal("x", z + pm.Normal("offset"), 0.5, observed=[0.1, 0.9, 1.2])
        fit = pm.sample(5, tune=5, chains=1, compute_convergence_checks=checked, progressbar=False)
        fit.to_netcdf(tmp_path / "fit.nc")
        saved = az.from_netcdf(tmp_path / "fit.nc")
        [number] = np.unique(saved.sample_stats[NAME])
        assert f"{number // 10_000}.{number // 100 % 100}.{number % 100}" == ssde.__version__
        if checked:
            for trace in (saved, ssde.parameters(saved), ssde.decode(saved)):
                assert trace.posterior.attrs[NAME] == ssde.__version__


def package_files():
    files = [
        f for kind in ("py", "typed", "csv", "md") for f in ROOT.glob(f"pymc_ssde/**/*.{kind}")
    ]
    return {file.relative_to(ROOT).as_posix() for file in files}


@from_the_wheel
def test_the_wheel_holds_the_package_alone():
    with zipfile.ZipFile(Path(BUILT, f"pymc_ssde-{ssde.__version__}-py3-none-any.whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == package_files()


@from_the_wheel
def test_the_source_package_adds_only_what_builds_and_describes_it():
    with tarfile.open(Path(BUILT, f"pymc_ssde-{ssde.__version__}.tar.gz")) as source:
        names = {name.partition("/")[2] for name in source.getnames()}
    added_by_hatchling = {"PKG-INFO", ".gitignore"}
    described = {"pyproject.toml", "README.md", "CHANGELOG.md", "CITATION.cff"}
    assert names - added_by_hatchling == package_files() | described


@from_the_wheel
def test_these_tests_import_the_wheel_and_not_the_checkout():
    assert Path(ssde.__file__).is_relative_to(sys.prefix)
