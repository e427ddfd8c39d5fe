"""This folder holds the routes, which are the strategies for sampling a process.

`chain.moves.route` defines what a route does. A process takes the first of `ROUTES` that suits the
terms that depend on it:

- `Stepped` and `SteppedAndApproximated`, in `hybrid`, sample a nonlinear SDE.
- `Summed` sums z out of a model without an SDE.
- `Exposed` handles a likelihood of the time spent in each mode.
- `Integrated` integrates y out under Gaussian observations.
- `Mixed` does so under Student's t noise, as a mixture of normals.
- `Approximated` proposes y from a Gaussian approximation, and corrects for it.
- `Held` leaves y to another step method, and suits any model.

`starting` finds the first path of a chain on any route.
"""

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
    """Return the route of each process in a model.

    The routes are kept while the model's plan lives, with all that they compile.
    """
    plan = source if isinstance(source, Plan) else plan_of(source)
    if plan not in _CHOSEN:
        routes = [
            next(route for route in ROUTES if route.suits(terms))(terms, number)
            for number, terms in enumerate(plan.processes)
        ]
        plan.require_densities([route.needs_density for route in routes])
        _CHOSEN[plan] = routes
    return _CHOSEN[plan]
