"""Kernels compile to the same code whoever calls them first, and are cached where possible."""

import gc
import os
import pickle
import shutil
from pathlib import Path

import cloudpickle
import numba
import numpy as np
import pytest

import pymc_ssde as ssde
from pymc_ssde.kernels.base import compilation, waiting
from pymc_ssde.kernels.base.cholesky import factorise
from pymc_ssde.kernels.base.internals import Whole, announcing_waits, caching
from pymc_ssde.ops import covariance, kernel_op

from scripts import run


@pytest.mark.parametrize("decorator", ["kernel", "loop", "inline"])
def test_a_caller_with_fastmath_does_not_reorder_the_arithmetic(decorator, monkeypatch):
    monkeypatch.setattr(compilation, "source_digest", lambda module: "")
    monkeypatch.setattr(compilation, "cache_on_disk", lambda dispatcher, version: None)

    @getattr(compilation, decorator)
    def rounded_away(small):
        return (small + 1e16) - 1e16

    assert numba.njit(fastmath=True)(lambda small: rounded_away(small))(1.0) == 0.0


@pytest.mark.parametrize("edited", ["kernel_op.py", "covariance.py", "cholesky.py", "densities.py"])
def test_the_cache_keys_of_the_ops_follow_their_wrappers_and_kernels(edited, monkeypatch):
    def keys():
        compilation.source_digest.cache_clear()
        return [
            kernel_op._compile_kernel_op(kernel_op.KernelOp("modes_of", 1, ()), None)[1],
            covariance._compile_inversion(None, None)[1],
        ]

    before, read = keys(), Path.read_text
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", lambda p, *a: read(p, *a) + "#" * (p.name == edited))
        changed = [old != new for old, new in zip(before, keys(), strict=True)]
    assert keys() == before
    assert changed[edited in ("covariance.py", "cholesky.py")]


@pytest.fixture
def kernels(tmp_path):
    """A copy of them that imports without PyMC."""
    kernels = tmp_path / "pymc_ssde" / "kernels"
    source = Path(ssde.__file__).parent / "kernels"
    shutil.copytree(source, kernels, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels.parent / "__init__.py").touch()
    return kernels


def test_a_cached_caller_of_a_cached_caller_finds_its_kernel(kernels, tmp_path):
    """PyTensor caches an Op, and later a new graph around it."""
    (tmp_path / "callers.py").write_text("""
import numba
from pymc_ssde.kernels.base.cholesky import factorise

@numba.njit(cache=True)
def op(matrix):
    return factorise(matrix)[0, 0]

@numba.njit(cache=True)
def graph(matrix):
    return op(matrix) + 1
""")
    script = "import numpy, callers; print(callers.{}(numpy.full((1, 1), 4.0)))"
    found = [run(script.format(name), cwd=tmp_path).stdout for name in ("op", "graph", "graph")]
    assert found == ["2.0\n", "3.0\n", "3.0\n"]


def test_a_kernel_is_pickled_by_name():
    assert len(stored := cloudpickle.dumps(factorise)) < 100
    assert pickle.loads(stored) is factorise


def test_kernels_are_cached_follow_their_callees_and_do_without_a_cache(kernels, tmp_path):
    script = """
import numpy as np
from pymc_ssde.kernels.base.arrays import JumpLaw
from pymc_ssde.kernels.jumps.spacing import Spacing, plan_windows, visit_lengths
law = JumpLaw(np.ones((1, 2, 2)), np.full((1, 2), 0.01), np.ones((1, 2)))
assert list(plan_windows(law, Spacing(1.0, 1000), np.full(5, 0.5))[0]) == [35, 104]
# A caller that is loaded from disk has its callee loaded too.
assert len(visit_lengths.stats.cache_hits) == len(plan_windows.stats.cache_hits)
print(len(plan_windows.stats.cache_hits))
"""
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    hits = [run(script, cwd=tmp_path, env=env).stdout for _ in range(2)]
    with (kernels / "base" / "arrays.py").open("a") as file:
        file.write("# An upgrade.\n")
    hits.append(run(script, cwd=tmp_path, env=env).stdout)
    # Files in the way of both cache folders stop even a user whom permissions do not.
    shutil.rmtree(kernels / "jumps" / "__pycache__")
    (kernels / "jumps" / "__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(kernels / "jumps" / "__pycache__"))
    hits.append(run(script, cwd=tmp_path, env={**env, **blocked}).stdout)
    assert [int(count) for count in hits] == [0, 1, 0, 0]


def test_saving_a_kernel_removes_those_that_have_long_gone_unused(tmp_path):
    def cache(version):
        return caching._FilePerSignature(str(tmp_path), "kernel", version)

    key, long_ago = ("signature", "processor"), (0, 0)
    for version in ("unused", "used", "recent"):
        cache(version).save(key, version)
    (tmp_path / "other.pyc").touch()
    for name in ("other.pyc", *(cache(version)._name(key) for version in ("unused", "used"))):
        os.utime(tmp_path / name, long_ago)
    assert cache("used").load(key) == "used"
    caching._remove_unused.cache_clear()
    cache("new").save(key, "new")
    versions = ["unused", "used", "recent", "new"]
    assert [cache(version).load(key) for version in versions] == [None, *versions[1:]]
    assert (tmp_path / "other.pyc").exists()


def test_a_wait_for_the_compiler_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(waiting._latest, "time", -np.inf)
    with caplog.at_level("INFO", "pymc"):
        assert [Whole(lambda x: x + 1, {})(1), Whole(lambda x: x + 2, {})(1)] == [2, 3]
    assert caplog.text.count("pymc_ssde is compiling") == 1 and gc.isenabled()


def test_so_is_one_for_a_models_graph(monkeypatch, caplog):
    monkeypatch.setattr(waiting._latest, "time", -np.inf)
    with caplog.at_level("INFO", "pymc.ssde"), announcing_waits():
        assert numba.njit(lambda: 1)() == 1
    assert caplog.text.count("pymc_ssde is compiling") == 1
