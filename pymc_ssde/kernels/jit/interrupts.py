"""Hold Ctrl-C back while compiled code runs.

Numba calls into Python to build a function's result, and does not expect an exception there. A
`KeyboardInterrupt` raised at that moment crashes the process, or comes out as a `SystemError`, for
which PyMC does not keep the draws.
"""

# `signal` wraps these in conversions to enums, which would cost a twentieth of a short draw.
import _signal as signal  # type: ignore[import-not-found]
import functools
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

from .waiting import is_compiling


class _Hold:
    """Stands in for the handler of Ctrl-C, and remembers a signal until it is safe to deliver."""

    current: "_Hold | None" = None

    def __init__(self, handler: Callable) -> None:
        self.handler, self.pending = handler, False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.pending = True
        if is_compiling():  # Compiling takes long, and is safe to interrupt.
            self.deliver()

    def deliver(self) -> None:
        """Pass a signal that was held back on to the original handler."""
        if self.pending:
            self.pending = False
            self.handler(signal.SIGINT, None)


def holding_interrupts(function: Callable) -> Callable:
    """Make Ctrl-C wait until `function` returns, or calls another that is wrapped like this.

    Only the outermost call swaps the handler, so wrapping a loop makes the calls in it cheap.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return function(*args, **kwargs)
        if _Hold.current is not None:
            _Hold.current.deliver()
            return function(*args, **kwargs)
        if not callable(handler := signal.getsignal(signal.SIGINT)):
            return function(*args, **kwargs)
        hold = _Hold(handler)
        signal.signal(signal.SIGINT, hold)
        try:
            _Hold.current = hold
            return function(*args, **kwargs)
        finally:
            _Hold.current = None
            signal.signal(signal.SIGINT, handler)
            hold.deliver()

    return call
