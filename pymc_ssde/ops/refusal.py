"""This module has an Op that stands for a number which cannot be computed."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_ssde._compat import DifferentiableOp, runs_in_python


@runs_in_python
class Refusal(DifferentiableOp):
    """Raises a ValueError when it is evaluated or differentiated, but not while it goes unused."""

    __props__ = ("message",)

    def __init__(self, message: str) -> None:
        self.message = message

    def __str__(self) -> str:
        return "refusal"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [pt.dscalar()])

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def perform(self, node: Apply, inputs: Sequence, storage: Sequence) -> None:
        raise ValueError(self.message)

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        raise ValueError(self.message)
