"""This folder holds the routes, which are the strategies for sampling a process.

`route` defines what a route does. There are four, which differ in what happens to y:

- On `Summed` there is no y, and z can be summed out.
- On `Integrated` the Kalman filter integrates y out exactly.
- On `Corrected` y is proposed from a Gaussian approximation, and Metropolis-Hastings corrects for
  that. It holds the moves for its dynamics: a linear SDE, or in `hybrid` a nonlinear one.
- On `Held` y is fixed, and left to another step method. It suits any linear SDE.

`starting` finds the first path of a chain on any route.
"""

import weakref

import pymc as pm

from pymc_ssde.chain.routes.corrected import Corrected, LinearMoves
from pymc_ssde.chain.routes.held import Held
from pymc_ssde.chain.routes.hybrid import HybridMoves
from pymc_ssde.chain.routes.integrated import Integrated, can_integrate
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.routes.summed import Summed, should_sum
from pymc_ssde.reading.plan import Plan, plan_of
from pymc_ssde.reading.terms import Kind, ProcessTerms

_CHOSEN: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _route_for(terms: ProcessTerms, number: int) -> Route:
    """Return the fastest route that can sample a process, given the terms that depend on it."""
    if terms.process.hybrid is not None:
        return Corrected(terms, number, HybridMoves)
    if should_sum(terms):
        return Summed(terms, number)
    if can_integrate(terms):
        return Integrated(terms, number)
    if terms.uses_states(*terms.of_kind(Kind.ACROSS_ROWS)):
        return Held(terms, number)
    return Corrected(terms, number, LinearMoves)


def routes_of(source: pm.Model | Plan) -> list[Route]:
    """Return the route of each process in a model.

    The routes are kept while the model's plan lives, with all that they compile.
    """
    plan = source if isinstance(source, Plan) else plan_of(source)
    if plan not in _CHOSEN:
        routes = [_route_for(terms, number) for number, terms in enumerate(plan.processes)]
        plan.require_densities([route.layout.needs_density for route in routes])
        _CHOSEN[plan] = routes
    return _CHOSEN[plan]
