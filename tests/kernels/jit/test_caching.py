"""The disk cache follows changes, survives damage, and serves several processes at once."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pymc_ssde as ssde

from scripts import run

CALLEE = """
from .jit.compilation import shared_loop

@shared_loop
def first(values):
    return values[0] + {}
"""
CALLER = """
from .jit.compilation import kernel
from .callee import first

@kernel
def twice(values):
    return 2 * first(values)
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the kernels that imports without PyMC, with two more, and a cache of its own."""
    kernels = tmp_path / "pymc_ssde" / "kernels"
    source = Path(ssde.__file__).parent / "kernels"
    shutil.copytree(source, kernels, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels.parent / "__init__.py").touch()
    (kernels / "callee.py").write_text(CALLEE.format(1))
    (kernels / "caller.py").write_text(CALLER)
    return kernels


def call(package, dtype="float64", before="", **variables):
    """Return the kernel's result in a new process, and whether it came from the cache."""
    script = f"""
import numpy as np
from pymc_ssde.kernels.caller import twice
{before}
print(twice(np.ones(1, "{dtype}")), len(twice.for_python.stats.cache_hits))
"""
    root = package.parents[1]
    env = os.environ | {"NUMBA_CACHE_DIR": str(root / "cache"), "PYTHONPATH": ""} | variables
    result = run(script, cwd=root, env=env)
    assert result.returncode == 0, result.stderr
    return tuple(map(float, result.stdout.split()))


def cached(package, pattern):
    return list((package.parents[1] / "cache").rglob(pattern))


def test_a_changed_callee_in_another_file_refreshes_its_caller(package):
    assert [call(package), call(package)] == [(4, 0), (4, 1)]
    assert cached(package, "*.nbc") and not list(package.rglob("*.nb?"))
    (package / "callee.py").write_text(CALLEE.format(10))
    assert call(package) == (22, 0)


def test_a_new_caller_frees_the_arrays_of_a_callee_from_the_cache(package):
    (package / "maker.py").write_text("""
import numpy as np
from .jit.compilation import shared_kernel

@shared_kernel
def ones(length):
    return np.ones(length)
""")
    script = """
from numba.core.runtime import rtsys
from pymc_ssde.kernels.jit.compilation import kernel
from pymc_ssde.kernels.maker import ones
assert kernel(lambda length: ones(length)[0])(3) == 1
stats = rtsys.get_allocation_stats()
assert stats.alloc == stats.free > 0, stats
"""
    for _ in ("compiled", "loaded"):
        call(package, before=script, NUMBA_NRT_STATS="1")


def one_bit_flipped(content):
    middle = len(content) // 8
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


def test_damaged_files_are_compiled_again(package):
    call(package)
    damages = {"*.nb?": lambda _: b"", "*.nbi": bytes.lower, "*.nbc": one_bit_flipped}
    for pattern, damage in damages.items():
        for file in cached(package, pattern):
            file.write_bytes(damage(file.read_bytes()))
        assert call(package) == (4, 0)
    assert call(package) == (4, 1)


def test_processes_that_save_other_signatures_at_once_keep_them_apart(package):
    """Each is held up between its reading and its writing of Numba's index."""
    pause = """
import time
from numba.core.caching import IndexDataCacheFile as File
save = File._save_index
File._save_index = lambda *arguments: time.sleep(1) or save(*arguments)
"""
    dtypes = ["float64", "int32"]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda dtype: call(package, dtype, pause), dtypes)) == [(4, 0)] * 2
    assert [call(package, dtype) for dtype in dtypes] == [(4, 1)] * 2


def test_a_full_disk_costs_only_the_cache(package):
    full = """
from numba.core.caching import IndexDataCacheFile as File
def fail(*arguments): raise OSError(28, "No space left on device")
File._save_data = fail
"""
    assert [call(package, before=full), call(package)] == [(4, 0), (4, 0)]


def test_kernels_do_without_a_cache(package):
    # Files in the way of all cache folders stop even a user whom permissions do not.
    (blocked := package / "__pycache__").touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert [call(package, **folders), call(package, **folders)] == [(4, 0), (4, 0)]


def test_saving_removes_only_the_files_that_have_long_gone_unused(package):
    call(package)
    [folder] = {file.parent for file in cached(package, "*.nbc")}
    for name in ("unused.nbc", "other.pyc"):
        (folder / name).touch()
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    call(package, "int32")
    assert not (folder / "unused.nbc").exists() and (folder / "other.pyc").exists()
    assert call(package) == (4, 1)


@pytest.mark.long
def test_a_graph_from_pytensors_cache_finds_its_kernel(tmp_path):
    """PyTensor caches an Op, then a new graph around it, and at last loads that graph alone."""
    script = """
import numpy as np, pytensor, pytensor.tensor as pt
from pymc_ssde.ops.covariance import invert
log_det = invert(cov := pt.dmatrix())[1]
print(round(float(pytensor.function([cov], {}, mode="NUMBA")(np.eye(2) * np.e)), 9))
"""
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    graphs = ["log_det", "log_det + 1", "log_det + 1"]
    assert [run(script.format(own), env=env).stdout for own in graphs] == [
        "2.0\n",
        "3.0\n",
        "3.0\n",
    ]
