"""A transition says how y gets from one node to the next, given the path of z.

The particle filters and the block moves are written once, for any transition. Each also takes a
`SwitchingSystem`, which is linear. The transition says whether the dynamics of that system are the
true ones, or must give way to the steps of a nonlinear SDE.

The few functions that differ are picked by `by_transition` while a kernel is compiled. So the code
for a linear model contains nothing of the nonlinear one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..jit.compilation import choice
from .scheme import Scheme


class LinearTransition(NamedTuple):
    """Says that y follows the linear dynamics of the system exactly, so its nodes are the rows."""


class LocalTransition(NamedTuple):
    """Says that y follows a nonlinear SDE, which is linearised anew in each short step."""

    scheme: Scheme
    nodes: np.ndarray  # (N,) the node of the scheme at which each row lies


Transition = LinearTransition | LocalTransition

LINEAR = LinearTransition()


def by_transition(linear: Callable, local: Callable) -> Any:
    """Return a kernel that stands for one of two, by the transition that is its first argument."""
    kernels = {LinearTransition: linear, LocalTransition: local}
    return choice(lambda transition, *others: kernels[transition.instance_class])
