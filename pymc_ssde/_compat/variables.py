"""This module exports PyMC's hooks for random variables, under the names that PyMC gives them.

`_logprob`, `_support_point` and `_default_transform` dispatch on the type of a variable's Op. A
subclass of `pm.Distribution` would register the first two publicly, but its methods are not given
the Op, and that is where a process keeps its times.

PyMC applies the rewrites of `measurable_ir_rewrites_db` before it derives a density, to a graph in
which a `ValuedRV` node ties each variable to its value. It applies those of
`initial_point_rewrites_db` before it chooses a starting point, where `InitialPoint` marks them.
"""

from typing import Any

import pymc as pm
from pymc.distributions.distribution import _support_point as _support_point
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.transforms import _default_transform as _default_transform
from pymc.initial_point import InitialPoint as InitialPoint
from pymc.initial_point import initial_point_rewrites_db as initial_point_rewrites_db
from pymc.logprob.abstract import ValuedRV as ValuedRV
from pymc.logprob.abstract import _logprob as _logprob
from pymc.logprob.rewriting import measurable_ir_rewrites_db as measurable_ir_rewrites_db

AnyModel = getattr(pm.model.core, "BaseModel", pm.Model)
"""Every model is an instance of this class, also a frozen one of PyMC 6, which is no `pm.Model`."""

AnyMixtureRV = _BaseMixtureRV
"""The Op of a mixture or a hurdle has this class, and takes a generator, weights and components."""


def default_transform(rv: Any) -> Any:
    """Return the transform that PyMC gives a variable by default, or None if it gives none.

    That transform maps onto the whole support, so unlike a user's own it constrains nothing.
    """
    return _default_transform(rv.owner.op, rv)
