"""The only place that reaches into `numba.core`, for what Numba has no public way to do.

`frontend`, `lowering` (with `records`, `calling` and `wrapping`) and `linking` make kernels compile
sooner than `numba.njit` would, and `dispatchers` puts them to use. `caching` keeps the result on
disk, and `foreign` calls a model's compiled graph from a kernel.
"""

from numba.core import cgutils as cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate as AbstractTemplate
from numba.core.typing.templates import AttributeTemplate as AttributeTemplate
from numba.core.typing.templates import infer_global as infer_global

from .caching import cache_on_disk as cache_on_disk
from .dispatchers import Choice as Choice
from .dispatchers import Part as Part
from .dispatchers import Whole as Whole
from .foreign import FOREIGN_RESULT as FOREIGN_RESULT
from .foreign import VECTOR as VECTOR
from .foreign import address_of as address_of
from .foreign import announcing_waits as announcing_waits
from .foreign import call_by_address as call_by_address
from .linking import ForCallersOnly as ForCallersOnly

is_compiling = global_compiler_lock.is_locked
