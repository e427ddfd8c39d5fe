"""Keeping compiled kernels on disk, with Numba's `cache=True` and three safeguards.

- Numba misses a change to a callee in another file. So the name under which it files a kernel
  includes a digest of the kernel's module and of all that this imports.
- Numba loads a file without checking it, and damaged machine code can crash or give wrong numbers.
  So a checksum is kept beside the files of each kernel, which are deleted if they do not match it.
- Two processes that save other signatures of a kernel at once can mix them up in Numba's index.
  So a process holds a lock while Numba saves.
"""

import contextlib
import functools
import hashlib
import re
import time
from collections.abc import Callable
from importlib.util import resolve_name
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from filelock import FileLock
from numba.core import event

_OWN_IMPORT = re.compile(r"^from (\.[\w.]+) import", re.M)
_KEPT = 30 * 24 * 3600  # seconds; until then, another installation may be sharing the folder


@functools.cache
def source_digest(module: str) -> str:
    """Return a hash of the source of a module of the kernels, and of all that it imports."""
    source = (Path(__file__).parents[3] / f"{module.replace('.', '/')}.py").read_text("utf-8")
    names = (resolve_name(name, module.rpartition(".")[0]) for name in _OWN_IMPORT.findall(source))
    return hashlib.sha256((source + "".join(map(source_digest, names))).encode()).hexdigest()


@functools.cache
def _remove_unused(folder: Path) -> None:
    for file in folder.glob("*.nb[cis]"):
        with contextlib.suppress(OSError):  # Another process may have got there first.
            if time.time() - file.stat().st_mtime > _KEPT:
                file.unlink()


class _Files:
    """The files in which Numba keeps all the signatures of one kernel."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._checksum_file = folder / f"{name}.nbs"
        self.lock = FileLock(folder / "kernels.lock")

    def _present(self) -> list[Path]:
        return sorted(self._folder.glob(f"*.{self._name}-*.nb[ci]"))

    def _checksum(self) -> bytes:
        contents = (hashlib.sha256(file.read_bytes()).digest() for file in self._present())
        return hashlib.sha256(b"".join(contents)).digest()

    def check(self) -> None:
        """Delete the files if they are damaged, and otherwise mark them as recently used."""
        with self.lock:
            stored = self._checksum_file
            if stored.exists() and stored.read_bytes() == self._checksum():
                for file in (stored, *self._present()):
                    with contextlib.suppress(PermissionError):  # It is another user's.
                        file.touch()
            else:
                for file in self._present():
                    file.unlink()

    def record(self) -> None:
        """Store the checksum of the files as they are now."""
        self._checksum_file.unlink(missing_ok=True)
        self._checksum_file.write_bytes(self._checksum())
        _remove_unused(self._folder)


class _Saving(event.Listener):
    """Holds a kernel's lock from the end of its compilation until Numba releases its own lock.

    Numba saves the kernel between those two events.
    """

    def __init__(self) -> None:
        self.files: dict[Any, _Files] = {}  # by dispatcher
        self._held = contextlib.ExitStack()

    def on_start(self, started: event.Event) -> None:
        pass

    def on_end(self, ended: event.Event) -> None:
        # A full disk only costs the next process a compilation.
        with contextlib.suppress(OSError):
            if ended.kind == "numba:compiler_lock":
                self._held.close()
            elif files := self.files.get(ended.data["dispatcher"]):
                self._held.enter_context(files.lock)
                self._held.callback(files.record)


_SAVING = _Saving()
event.register("numba:compile", _SAVING)
event.register("numba:compiler_lock", _SAVING)


def cached_dispatcher(function: Callable, options: dict[str, Any]) -> Any:
    """Return `numba.njit(function, **options)`, with a disk cache if there is room for one."""
    if not function.__module__.startswith("pymc_ssde.kernels."):
        return numba.njit(function, **options)  # We cannot tell what else it depends on.
    # With any other of these, Numba would overwrite files that another process may be reading.
    stamp = Path(function.__code__.co_filename).stat().st_mtime_ns, numba.__version__
    version = source_digest(function.__module__), options, numba.config.BOUNDSCHECK, stamp
    renamed = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    digest = hashlib.sha256(repr(version).encode()).hexdigest()[:16]
    renamed.__qualname__ = f"{function.__name__}_{digest}"
    try:
        dispatcher = numba.njit(renamed, cache=True, **options)
        files = _Files(Path(dispatcher.stats.cache_path), renamed.__qualname__)
        files.check()
    except (RuntimeError, OSError):  # No folder can be written to or locked.
        return numba.njit(function, **options)
    _SAVING.files[dispatcher] = files
    return dispatcher
