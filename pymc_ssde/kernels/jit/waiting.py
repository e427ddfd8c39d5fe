"""What happens while Numba compiles: the user is told, and the garbage collector rests."""

import contextlib
import gc
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

_SAME_WAIT = 60.0  # seconds after one compilation, within which the next needs no word of its own
_FROZEN_BY_PYTHON = 1000  # objects, at the most


@contextlib.contextmanager
def no_collections() -> Iterator[None]:
    """Pause the garbage collector, whose scans would take a tenth of the time of compiling."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if gc.get_freeze_count() < _FROZEN_BY_PYTHON:  # Or else the user has frozen some to stay.
            gc.freeze()
            gc.unfreeze()  # They are now old, without the two scans that would have shown it.
        if was_enabled:
            gc.enable()


class _Waits(event.Listener):
    """Follows the compilations that Numba could not load from a cache."""

    def __init__(self) -> None:
        self.announce: Callable[[], None] = lambda: None
        self.kernels: set[Any] = set()  # the dispatchers whose compilations are announced
        self.announces_all = False
        self.running: list[contextlib.ExitStack] = []  # from the outermost compilation inward
        self.latest = -math.inf

    def _note_time(self) -> None:
        self.latest = time.monotonic()

    def on_start(self, started: event.Event) -> None:
        self.running.append(at_end := contextlib.ExitStack())
        is_kernel = started.data["dispatcher"] in self.kernels
        # PyTensor compiles a few tiny closures in every process, which is no wait.
        function = started.data["dispatcher"].py_func
        is_tiny = "<locals>" in function.__qualname__ and "pytensor." in str(function.__module__)
        if is_kernel or (self.announces_all and not is_tiny):
            if time.monotonic() - self.latest > _SAME_WAIT:
                self.announce()
            self._note_time()
            at_end.callback(self._note_time)
        if is_kernel:
            at_end.enter_context(no_collections())

    def on_end(self, ended: event.Event) -> None:
        if self.running:  # This module may have been imported in the middle of a compilation.
            self.running.pop().close()


_WAITS = _Waits()
event.register("numba:compile", _WAITS)


def is_compiling() -> bool:
    """Tell whether Numba is compiling any function."""
    return bool(_WAITS.running)


def before_each_wait(announce: Callable[[], None]) -> None:
    """Set the function that tells the user of a wait for the compiler."""
    _WAITS.announce = announce


def announce_compiling_of(dispatcher: Any) -> Any:
    """Have the user told whenever this Numba function is compiled, and return it."""
    _WAITS.kernels.add(dispatcher)
    return dispatcher


@contextlib.contextmanager
def announcing_waits() -> Iterator[None]:
    """Have the user told if Numba compiles any function within this context."""
    outer, _WAITS.announces_all = _WAITS.announces_all, True
    try:
        yield
    finally:
        _WAITS.announces_all = outer
