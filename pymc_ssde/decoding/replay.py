"""This module has the step that holds parameters at the draws of an earlier fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ssde.chain.routes.route import Route
from pymc_ssde.steps.process_step import ProcessStep
from pymc_ssde.symbolic.graph import Point


class Replay(ProcessStep):
    """Writes new `values` of the fitted parameters into the point, once after they are set.

    The other steps must then bring z and y into equilibrium with those values.
    """

    name = "replay"
    stats_dtypes_shapes: dict[str, tuple] = {}

    def __init__(self, vars: Sequence[Variable], *, model: pm.Model) -> None:
        self._attach(model, None)
        self.vars = list(vars)
        self.values: Point = {}
        self._prepare(None)

    def _carried_over(self, route: Route, old: Point, new: Point) -> Point:
        """Return the point `new`, with y adapted to its parameters where that is needed.

        A component of y that noise does not reach is determined by the parameters. It must move
        with them, or the point would have zero density.
        """
        current = route.open(old, self._chain)
        carried, current.point = route.carrier(current, self.rng), new
        current = carried(current)
        if not (route.moves.draws_exactly or np.isfinite(route.log_marginal(current))):
            current.memory.started = False
            route.start(current, self.rng, disperse=True)
        elif not route.keeps_states or not np.isfinite(route.likelihood.log_ratio(current)).all():
            return new
        return route.close(current, self.rng)

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        """Apply any new `values`, and adapt each process that has already started to them."""
        values, self.values, new = self.values, {}, point | self.values
        for route, memory in zip(self._routes, self._memories, strict=True):
            memory.collapsed |= {variable.name for variable in self.vars}
            if values and memory.started:
                memory.redrawn = False
                if not route.process.diffusions:  # These draws may number the modes otherwise.
                    memory.proposals = None
                new = self._carried_over(route, new | {k: point[k] for k in values}, new)
        return new, {}
