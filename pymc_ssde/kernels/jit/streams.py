"""Hand a NumPy generator to a kernel quickly.

Numba converts a generator anew in every call, through `ctypes`. That takes a tenth of the time of
a draw of a small model. So the kernels that run in every draw take a `Stream`, which holds the
converted generator as `rng`. Its state is shared with the original.
"""

import functools

import numpy as np
from numba import types
from numba.experimental import structref

from .compilation import kernel


@structref.register
class _StreamType(types.StructRef):
    """This is the type that Numba gives a `Stream`."""


class Stream(structref.StructRefProxy):
    """Holds a random generator in the form that compiled code uses."""

    rng: np.random.Generator  # Only kernels can read it.


structref.define_proxy(Stream, _StreamType, ["rng"])


@kernel
def _converted(rng: np.random.Generator) -> Stream:
    return Stream(rng)


@functools.lru_cache(maxsize=8)
def stream_of(rng: np.random.Generator) -> Stream:
    """Return the stream that draws from this generator, and advances it."""
    return _converted(rng)
