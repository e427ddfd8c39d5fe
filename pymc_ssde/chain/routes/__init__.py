"""The routes, one to a file. A process takes the first of `ROUTES` that suits its terms."""

import weakref

import pymc as pm

from pymc_ssde.chain.moves.route import Route
from pymc_ssde.chain.routes.approximated import Approximated
from pymc_ssde.chain.routes.exposed import Exposed
from pymc_ssde.chain.routes.held import Held
from pymc_ssde.chain.routes.hybrid import Stepped, SteppedAndApproximated
from pymc_ssde.chain.routes.integrated import Integrated
from pymc_ssde.chain.routes.mixed import Mixed
from pymc_ssde.chain.routes.summed import Summed
from pymc_ssde.reading.plan import Plan, plan_of

ROUTES: list[type[Route]] = [Stepped, SteppedAndApproximated]
ROUTES += [Summed, Exposed, Integrated, Mixed, Approximated, Held]

_CHOSEN: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def routes_of(source: pm.Model | Plan) -> list[Route]:
    """One for each process. They are kept while the plan lives, with all that they compile."""
    plan = source if isinstance(source, Plan) else plan_of(source)
    if plan not in _CHOSEN:
        routes = [
            next(route for route in ROUTES if route.suits(terms))(terms, number)
            for number, terms in enumerate(plan.processes)
        ]
        plan.require_densities([route.needs_density for route in routes])
        _CHOSEN[plan] = routes
    return _CHOSEN[plan]
