"""The log-density of the parameters and the paths, with y and missing values integrated out."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pymc_ssde.callbacks.flat_function import FlatFunction
from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.state.memory import ChainState, OpenPoint
from pymc_ssde.reading.terms import Term
from pymc_ssde.symbolic.graph import Point


def _names_in(route: Route) -> set[str]:
    """Of the process's own variables and of the terms that depend on it."""
    own = [*route.process.members, *(diffusion.rv for diffusion in route.process.diffusions)]
    return {item.name for item in [*own, *route.terms.related]}


class TermSum:
    """Some terms that the kernels of a process leave to the model's graph."""

    def __init__(self, route: Route, terms: list[Term]) -> None:
        self.route, self.terms = route, terms
        self._function = FlatFunction(route.terms.graph, [p.sum() for t in terms for p in t.logps])

    def density_of_terms(self, point: Point) -> float:
        return float(self._function(point).sum())


class Marginal:
    """Integrates out the y of each of `routes` that shares no term with an earlier one.

    Those are kept in `routes`. Under approximate sites the result is the model's density over that
    with which the sites propose the current y, which is an unbiased estimate of the integral.
    With `variable`, terms that do not depend on it are left out.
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
                for term in route.graph_terms
                if term.name in own or (route is self.routes[0] and term.name not in taken)
                if term not in route.approximated
                if variable is None or variable in route.terms.needs(term)
            ]
            self.other_terms.append(TermSum(route, terms) if terms else None)

    def given_paths(self, opened: Sequence[OpenPoint]) -> float:
        """All but the correction for approximate sites, which alone needs the states."""
        total = 0.0
        for route, own, terms in zip(self.routes, opened, self.other_terms, strict=True):
            total += route.kernel_density(own)
            if terms is not None:
                total += terms.density_of_terms(route.showing(own.point, own.path))
        return total

    def correction(self, opened: Sequence[OpenPoint]) -> float:
        return sum(route.correction(own) for route, own in zip(self.routes, opened, strict=True))

    def at(self, point: Point, chain: ChainState) -> float:
        opened = [route.open(point, chain) for route in self.routes]
        return self.given_paths(opened) + self.correction(opened)
