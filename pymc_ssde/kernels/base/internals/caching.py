"""Compiled kernels on disk: one file for each signature, version and processor."""

import contextlib
import functools
import hashlib
import os
import sys
import time
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher

_KEPT = 30 * 24 * 3600  # seconds; until then, another installation may be sharing the folder


@functools.cache
def _remove_unused(folder: str) -> None:
    for file in Path(folder).glob("*.nb[ci]"):
        with contextlib.suppress(OSError):  # Another process may have got there first.
            if time.time() - file.stat().st_mtime > _KEPT:
                file.unlink()


class _FilePerSignature(IndexDataCacheFile):
    """Do without Numba's shared index, which processes that compile at once can corrupt.

    Loading a file renews its date, and saving one removes those that have long gone unused.
    """

    def _name(self, key: tuple) -> str:
        signature, processor = key[:2]
        identity = repr((signature, processor, self._source_stamp, numba.__version__, sys.version))
        return self._data_name_pattern.replace(
            "{number:d}", hashlib.sha256(identity.encode()).hexdigest()[:20]
        )

    def save(self, key: tuple, data: Any) -> None:
        _remove_unused(self._cache_path)
        self._save_data(self._name(key), data)

    def load(self, key: tuple) -> Any:
        with contextlib.suppress(OSError):
            os.utime(self._data_path(self._name(key)))
        with contextlib.suppress(OSError):
            return self._load_data(self._name(key))


class _Cache(FunctionCache):
    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk only costs the next process a compilation.
            super().save_overload(sig, data)


def cache_on_disk(dispatcher: CPUDispatcher, version: str) -> None:
    with contextlib.suppress(RuntimeError):  # No folder can be written to.
        cache = dispatcher._cache = _Cache(dispatcher.py_func)
        cache._cache_file = _FilePerSignature(cache.cache_path, cache._impl.filename_base, version)
