"""What happens around any compiling: a word to the user, and no collecting of garbage."""

import contextlib
import gc
import math
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace

_SAME_WAIT = 60.0  # seconds after one compilation, within which the next needs no word of its own
_FROZEN_BY_PYTHON = 1000  # objects, at the most
_latest = SimpleNamespace(time=-math.inf, announce=lambda: None)


def before_each_wait(announce: Callable[[], None]) -> None:
    _latest.announce = announce


def announce_wait() -> None:
    if time.monotonic() - _latest.time > _SAME_WAIT:
        _latest.announce()
    _latest.time = time.monotonic()


@contextlib.contextmanager
def no_collections() -> Iterator[None]:
    """Compiling makes many objects that live on, and scanning them takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Of a kernel that the cache does not have."""
    announce_wait()
    with no_collections():
        yield
        if gc.get_freeze_count() < _FROZEN_BY_PYTHON:  # Or else the user has frozen some to stay.
            gc.freeze()
            gc.unfreeze()  # They are now old, without the two scans that would have shown it.
    _latest.time = time.monotonic()
