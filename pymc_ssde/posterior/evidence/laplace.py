"""This module estimates the log evidence of the peak that each chain is on.

Let q be the posterior of the parameters θ within one peak, and Z the integral of p(θ, data) over
that peak. Since q(θ) = p(θ, data) / Z there,

    log Z = E[log p(θ, data)] + entropy of q.

The mean under q comes from some of the chain's draws, with z and y integrated out. The entropy is
taken to be that of a normal density with the draws' covariance, in the unconstrained space. So this
is a kind of Laplace approximation.
"""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_ssde.chain.likelihood.occupancy import Occupancy
from pymc_ssde.chain.parameters.marginal import Marginal
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.state.memory import ChainState
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.plan import plan_of
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.graph import Point

# The mean uses as many draws of a chain as take about this long, within these limits.
_SECONDS, _FEWEST, _MOST = 1.0, 2, 32
# A particle filter costs about so many sweeps, and Gaussian approximations need as many to adapt.
_SWEEPS_PER_ESTIMATE = 4
_MAX_CORRELATED, _MAX_DRAWS = 500, 1000  # parameters, and draws of them, for the entropy


def _entropy(draws: np.ndarray) -> float:
    """Return the entropy of a normal density with the covariance of some draws.

    Correlations are ignored if there are too many parameters or too few draws to estimate them.
    """
    count, dimension = draws.shape
    spreads = np.maximum(draws.std(axis=0), 1e-300)
    total = np.log(spreads).sum() + dimension * (1 + np.log(2 * np.pi)) / 2
    if 1 < dimension <= _MAX_CORRELATED:
        white = (draws - draws.mean(axis=0)) / spreads
        shrunk = (white.T @ white + np.eye(dimension)) / (count + 1)
        total += np.linalg.slogdet(shrunk)[1] / 2 if count > 2 * dimension else 0.0
    return float(total)


class _Points:
    """Supplies the draws of a trace in the unconstrained space that the samplers use."""

    def __init__(self, fit: Fit, model: pm.Model) -> None:
        self._fit, self._start = fit, plan_of(model).point
        self._stored = [rv for rv in model.free_RVs if rv.name in fit.draws]
        self._tensors: dict[str, Variable] = {}
        for rv in self._stored:
            transform = model.rvs_to_transforms[rv]
            tensor = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            self._tensors[model.rvs_to_values[rv].name] = tensor

    def __contains__(self, name: str) -> bool:
        return name in self._tensors

    def at(self, index: int, names: list[str] | None = None) -> Point:
        """Return one draw as a point. Variables outside any `names` keep their initial values."""
        known = {rv: np.asarray(self._fit.array(rv.name)[index], rv.dtype) for rv in self._stored}
        names = list(self._tensors) if names is None else names
        return self._start | {n: np.asarray(value_of(self._tensors[n], known)) for n in names}


def log_evidences(fit: Fit, model: pm.Model) -> np.ndarray:
    """Return an estimate of the log evidence of each chain's peak.

    It is NaN if a term ties rows together so that z or y cannot be integrated out, if an occupancy
    is used beside an SDE or over exposures that overlap, or if the trace lacks a parameter.
    """
    routes, n_chains = routes_of(model), fit.draws.sizes["chain"]
    points, rng = _Points(fit, model), np.random.default_rng(0)
    owned = {value for route in routes for value in route.layout.owned}
    parameters = [value for value in model.value_vars if value not in owned]
    needed = [*parameters, *(route.terms.path for route in routes if route.terms.path is not None)]
    lacking = not all(value.name in points for value in needed)
    exposed = [route.process for route in routes if Occupancy(route.layout).terms]
    lacking |= any(process.diffusions or process.timeline.overlaps for process in exposed)
    if lacking or any(route.likelihood.across_terms or route.layout.held for route in routes):
        return np.full(n_chains, np.nan)
    marginal = Marginal(routes)

    def log_posterior(point: Point, chain: ChainState) -> float:
        for route, memory in zip(routes, chain.memories, strict=True):
            memory.started &= route.process.hybrid is None  # A trace lacks y between the rows.
        opened = [route.open(point, chain) for route in marginal.routes]
        for route, own in zip(marginal.routes, opened, strict=True):
            if route.keeps_states:
                route.start(own, rng, disperse=True)
                for _ in range(_SWEEPS_PER_ESTIMATE):
                    route.sweep(own, rng, True)
        pairs = [
            (r, own) for r, own in zip(marginal.routes, opened, strict=True) if r.process.is_hidden
        ]
        joint = marginal.given_paths(opened) + marginal.correction(opened)
        return joint - sum(route.moves.log_path_chance(own, rng) for route, own in pairs)

    cost = _SWEEPS_PER_ESTIMATE * sum(route.moves.costs().path for route in routes)
    names = [value.name for value in parameters if value.dtype.startswith("float")]
    found = []
    for numbers in np.arange(len(fit)).reshape(n_chains, -1):
        chain = ChainState([route.new_memory() for route in routes])
        some = _spread_over(numbers, int(np.clip(_SECONDS / cost, _FEWEST, _MOST)))
        many = (points.at(index, names) for index in _spread_over(numbers, _MAX_DRAWS))
        draws = np.array([np.concatenate([[], *(p[name].ravel() for name in names)]) for p in many])
        log_posteriors = [log_posterior(points.at(index), chain) for index in some]
        # The modes of a draw that lacks its jumps may not make a path by themselves.
        log_posteriors = [
            own for own in log_posteriors if not (np.isnan(own) and fit.without_jumps.any())
        ]
        found.append(np.mean(log_posteriors or np.nan) + _entropy(draws))
    return np.where(np.isfinite(found), found, np.nan)  # as when all particles have died


def _spread_over(numbers: np.ndarray, count: int) -> list[int]:
    """Return at most `count` of the numbers, evenly spaced."""
    return numbers[np.unique(np.linspace(0, len(numbers) - 1, count).astype(int))].tolist()
