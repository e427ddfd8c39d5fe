"""This module evaluates the log-density of the parameters, the paths and the data.

y and any missing values are integrated out. The density is that which the kernels give for each
process, times the terms that are left to the model's graph.
"""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import ChainState, OpenPoint
from pymc_ssde.reading.terms import Term
from pymc_ssde.symbolic.graph import Point


def _names_in(route: Route) -> set[str]:
    """Return the names of a process's own variables and of the terms that depend on it."""
    own = [*route.process.members, *(diffusion.rv for diffusion in route.process.diffusions)]
    return {item.name for item in [*own, *route.terms.related]}


class TermSum:
    """Adds up some terms that the kernels of a process leave to the model's graph."""

    def __init__(self, route: Route, terms: list[Term]) -> None:
        self.route, self.terms = route, terms
        self._function = FlatFunction(route.terms.graph, [p.sum() for t in terms for p in t.logps])

    def density_of_terms(self, point: Point) -> float:
        """Return the total log-density of the terms at a point that shows the modes."""
        return float(self._function(point).sum())


class Marginal:
    """Evaluates the model's log-density with the y of several processes integrated out.

    A route is left out of `routes` if it shares a term with an earlier one. Under approximate
    sites, the result is the model's density over the density with which the sites propose the
    current y, which is an unbiased estimate of the integral. If `variable` is given, terms that do
    not depend on it are left out.
    """

    def __init__(self, routes: Sequence[Route], variable: Variable | None = None) -> None:
        self.routes: list[Route] = []
        taken: set[str] = set()
        for route in routes:
            if taken.isdisjoint(names := _names_in(route)):
                self.routes.append(route)
                taken |= names
        self.other_terms: list[TermSum | None] = []
        for route in self.routes:
            own = _names_in(route)
            terms = [
                term
                for term in route.likelihood.other_terms
                if term.name in own or (route is self.routes[0] and term.name not in taken)
                if variable is None or variable in route.terms.needs(term)
            ]
            self.other_terms.append(TermSum(route, terms) if terms else None)

    def given_paths(self, opened: Sequence[OpenPoint]) -> float:
        """Return the log-density without `correction`, which is the only part that needs y."""
        total = 0.0
        for route, own, terms in zip(self.routes, opened, self.other_terms, strict=True):
            total += route.log_marginal(own)
            if terms is not None:
                total += terms.density_of_terms(route.layout.showing(own.point, own.path))
        return total

    def correction(self, opened: Sequence[OpenPoint]) -> float:
        """Return the log importance weight of the current y under any approximate sites."""
        pairs = zip(self.routes, opened, strict=True)
        return sum(route.likelihood.correction(own) for route, own in pairs)

    def at(self, point: Point, chain: ChainState) -> float:
        """Return the whole log-density at a point of this chain."""
        opened = [route.open(point, chain) for route in self.routes]
        return self.given_paths(opened) + self.correction(opened)
