"""This module estimates the log marginal likelihood of a fit, with its standard error.

    p(data) = ∫ p(data | θ) p(θ) dθ,        with z and y summed out of p(data | θ).

One half of each chain shapes a proposal, and the other half is bridged to draws of that proposal.
Were the same draws used for both, the estimate would be too low. The work is set by the number of
draws and never by the clock, so a seed always gives the same result.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from scipy.special import logsumexp

from pymc_ssde.posterior.evidence.bridge import Bridged, Sample, bridge, by_arviz, variance_of_sums
from pymc_ssde.posterior.evidence.likelihood import Likelihood
from pymc_ssde.posterior.evidence.mixture import Mixture, aligned_clusters, fitted_to, joined
from pymc_ssde.posterior.evidence.numberings import Numberings, permuted
from pymc_ssde.posterior.evidence.parameter_space import ParameterSpace, refusal
from pymc_ssde.posterior.filtering.scored_terms import NotSummable, scored_terms
from pymc_ssde.posterior.summaries.modes import require_free_modes
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.fitted_data import require_no_data_lost
from pymc_ssde.posterior.trace.models import read_model
from pymc_ssde.reading.processes import find_processes

_MAX_R_HAT, _FEWEST_DRAWS = 1.1, 50  # the latter in each chain
_POINTS_PER_DRAW = 5  # Most points are proposals, which are independent and so worth more.
_MAX_SHAPING, _MAX_CELLS = 3000, 20_000_000  # draws that shape the proposal, and their entries
_MIRRORED_DRAWS, _NEGLIGIBLE = 4, 12.0  # a mirror is left out if it is so many nats lower in all
_MAX_ROUNDS, _UNEVEN = 5, 4.0
_LEAST_OVERLAP = 5.0  # in draws; with less, the standard error could not be trusted
_MAX_MISFIT = 6.0  # standard errors
_DESCRIPTION = "Bridge sampling"


class MarginalLikelihood(NamedTuple):
    """This named tuple holds what `log_marginal_likelihood` estimated.

    Attributes
    ----------
    estimate : float
        The estimate of log p(data), in nats.
    standard_error : float
        Its Monte Carlo standard error, in nats.

    Examples
    --------
    >>> estimate, standard_error = ssde.log_marginal_likelihood(idata, model=model)
    >>> standard_error < 0.1
    True
    """

    estimate: float
    standard_error: float


def _effective_size(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / max(weights @ weights, 1e-300)


class _Estimator:
    """Builds a proposal from some draws of the posterior, and bridges other draws to it."""

    def __init__(
        self,
        space: ParameterSpace,
        numberings: Numberings,
        likelihood: Likelihood,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._numberings, self._likelihood = space, numberings, likelihood
        self._symmetries, self._rng = numberings.symmetries, rng

    def _log_priors(self, points: np.ndarray) -> np.ndarray:
        """Return the log prior (N, G) of some points in each numbering."""
        return np.transpose(
            [self._space.log_prior(permuted(points, own)) for own in self._symmetries]
        )

    def _log_posterior(self, points: np.ndarray) -> np.ndarray:
        """Return the unnormalised log posterior of some points, summed over the numberings."""
        totals = np.logaddexp.reduce(self._log_priors(points), axis=1)
        possible = np.isfinite(totals)
        totals[possible] += self._likelihood(points[possible]).max(axis=1)
        return totals

    def proposal(self, draws: np.ndarray) -> Mixture:
        """Return a mixture over the peaks of some draws, and over those mirrors that have mass."""
        space = self._space
        most = min(_MAX_SHAPING, max(2 * _MAX_CELLS // self._symmetries.size, _FEWEST_DRAWS))
        draws = draws[:: -(-len(draws) // most)]
        draws = draws[np.isfinite(space.unconstrained(draws)[1])]
        each = [space.unconstrained(permuted(draws, own)) for own in self._symmetries]
        points, log_jacobians = map(np.array, zip(*each, strict=True))
        chosen, memberships = aligned_clusters(points, log_jacobians, self._rng)
        draws = permuted(draws, self._symmetries[chosen])
        largest = memberships.argmax(axis=1) == memberships.sum(axis=0).argmax()
        self._likelihood.choose_particles(draws[largest])
        mixtures, weights = [fitted_to(space.unconstrained(draws)[0], memberships)], [1.0]
        some = draws[np.linspace(0, len(draws) - 1, _MIRRORED_DRAWS).astype(int)]
        heights = self._log_posterior(some) if self._numberings.mirrors else 0.0
        for mirror in self._numberings.mirrors:
            with np.errstate(invalid="ignore"):
                gain = np.fmax.reduce(self._log_posterior(permuted(some, mirror)) - heights)
            if not gain > -_NEGLIGIBLE:
                continue
            mirrored, log_jacobians = space.unconstrained(permuted(draws, mirror))
            if (inside := np.isfinite(log_jacobians)).sum() >= _MIRRORED_DRAWS:
                mixtures.append(fitted_to(mirrored[inside], memberships[inside]))
                weights.append(np.exp(np.clip(gain, -2, 1)))
        return joined(mixtures, weights)

    def _sample(
        self, mixture: Mixture, chains: np.ndarray, n_proposals: int, description: str | None
    ) -> tuple[Sample, np.ndarray]:
        """Draw proposals, and evaluate them and the `chains` (chain, draw, size).

        Return the points too, each in the numbering in which the mixture suits it best.
        """
        space, n_draws = self._space, chains[..., 0].size
        proposed = space.constrained(mixture.draw(n_proposals, self._rng))
        points = np.vstack([chains.reshape(n_draws, -1), proposed])
        best, log_proposals = np.full((2, len(points)), -np.inf)
        chosen, components = np.zeros((2, len(points)), int)
        for number, own in enumerate(self._symmetries):
            unconstrained, log_jacobians = space.unconstrained(permuted(points, own))
            parts = np.fmax(mixture.log_parts(unconstrained) - log_jacobians[:, None], -np.inf)
            log_proposals = np.logaddexp(log_proposals, np.logaddexp.reduce(parts, axis=1))
            better = parts.max(axis=1) > best
            best[better], components[better] = parts[better].max(1), parts[better].argmax(1)
            chosen[better] = number
        points = permuted(points, self._symmetries[chosen])
        log_priors = self._log_priors(points)
        # Draws and proposals are shuffled, so that a filter which adapts is as noisy at both.
        rows = self._rng.permutation(np.flatnonzero(np.isfinite(log_priors.max(axis=1) + best)))
        rows = rows[np.argsort(components[rows], kind="stable")]
        found = self._likelihood(points[rows], components[rows], description)
        log_likelihoods = np.full((len(points), found.shape[1]), -np.inf)
        log_likelihoods[rows] = found
        numberings = self._numberings.inverses[chosen[:n_draws]].reshape(chains.shape[:2])
        return Sample(log_priors, log_likelihoods, log_proposals, components, numberings), points

    def _moved(
        self, mixture: Mixture, sample: Sample, points: np.ndarray, found: Bridged
    ) -> Mixture:
        """Return the components that have mass, each moved to the mean of its weighted points."""
        weights = found.shares * (sample.components == np.arange(len(mixture.weights))[:, None])
        masses = weights.sum(axis=1)
        kept = masses > masses.max() / 100
        totals = weights[kept] @ np.nan_to_num(self._space.unconstrained(points)[0])
        return Mixture(masses[kept], totals / masses[kept, None], mixture.factors[kept])

    def run(
        self, first: Mixture, chains: np.ndarray, n_proposals: int, description: str | None
    ) -> MarginalLikelihood:
        """Bridge the `chains` (chain, draw, size) to a mixture, and return the estimate.

        A numbering that no chain has visited may have its mass off to one side, where its prior
        pulls it. Its weights are then uneven, and the mixture is moved there for another round.
        """
        mixture = first
        for _ in range(_MAX_ROUNDS):
            sample, points = self._sample(mixture, chains, n_proposals, description)
            found = bridge(sample)
            if _UNEVEN * _effective_size(found.shares) >= _effective_size(found.visited_shares):
                break
            mixture = joined([first, self._moved(mixture, sample, points, found)], [1, 3])
        self._require_agreement(sample, points, found)
        return MarginalLikelihood(found.estimate, found.standard_error)

    def _require_agreement(self, sample: Sample, points: np.ndarray, found: Bridged) -> None:
        """Refuse draws that the proposals hardly overlap, or that follow another density.

        Where the two kinds of point overlap, they must give each parameter the same mean.
        """
        n_draws = sample.numberings.size
        if not min(found.overlaps.sum() / 2, _effective_size(found.shares)) >= _LEAST_OVERLAP:
            raise refusal(
                f"the draws are too few to describe a posterior in {self._space.size} dimensions, "
                "or to pay for the particles that its likelihood needs. Sample more draws, or "
                "compare the models on held-out data, with filter_forward."
            )
        invariants = self._numberings.invariants(points)
        scores = (invariants > np.median(invariants[:n_draws], axis=0)).astype(float)
        scores -= found.overlaps @ scores / found.overlaps.sum()
        terms = scores * np.where(np.arange(len(points)) < n_draws, 1, -1)[:, None]
        terms *= found.overlaps[:, None]
        errors = np.sqrt(variance_of_sums(terms, sample.numberings.shape))
        misfits = np.abs(terms.sum(axis=0)) / np.maximum(errors, 1.0)
        if misfits.max() > _MAX_MISFIT:
            raise refusal(
                f"the draws of {self._space.name_at(misfits.argmax())} do not follow the posterior "
                "of `model`. If its priors are not those of the fit, sample it again. Otherwise "
                "see what ssde.diagnose says."
            )


def _require_convergence(chains: np.ndarray, space: ParameterSpace, numberings: Numberings) -> None:
    """Refuse chains (chain, draw, size) that disagree on more than the numbering of the modes."""
    n_chains, n_draws, size = chains.shape
    if n_draws < _FEWEST_DRAWS:
        raise refusal(f"each chain has only {n_draws} draws. Sample at least {_FEWEST_DRAWS}.")
    for name, span in space.spans.items():
        own = chains[..., span]
        if not np.isfinite(own).all() or (own.size and not np.ptp(own, axis=(0, 1)).any()):
            raise refusal(f"the draws of {name} never move, or are not finite. Sample again.")
    invariants: np.ndarray = numberings.invariants(chains.reshape(-1, size)).reshape(chains.shape)
    if n_chains == 1:
        invariants = invariants[0, : n_draws // 2 * 2].reshape(2, -1, size)
    r_hats = np.nan_to_num(by_arviz("rhat", invariants), nan=1.0)  # as for a constant entry
    if r_hats.max() > _MAX_R_HAT:
        raise refusal(
            f"the chains disagree: {space.name_at(r_hats.argmax())} has an R-hat of "
            f"{r_hats.max():.2f}, above {_MAX_R_HAT}, however the modes are numbered. Sample "
            "longer, and see what ssde.diagnose says."
        )


def _without_parameters(
    space: ParameterSpace, likelihood: Likelihood, description: str | None
) -> MarginalLikelihood:
    """Return the mean of the filters' estimates, for a model that has nothing else to integrate."""
    likelihood.choose_particles(np.zeros((1, 0)))
    points = np.zeros((1 if likelihood.is_exact else likelihood.n_points, 0))
    logs = likelihood(points, None, description, True).ravel() + space.log_prior(points[:1])
    estimate = logsumexp(logs) - np.log(len(logs))
    return MarginalLikelihood(
        float(estimate), float(np.exp(logs - estimate).std() / len(logs) ** 0.5)
    )


def log_marginal_likelihood(
    idata: Any,
    *,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> MarginalLikelihood:
    """Estimate log p(data), with the parameters, z and y integrated out.

    The difference between two models of the same data is the logarithm of their Bayes factor. The
    integral covers every peak that the draws visit, in every numbering of the modes and with
    either sign of a y that has free loadings, so the trace needs no relabelling. It depends on the
    priors however many data there are.

    A ValueError is raised for an improper prior, a `pm.Potential` on the parameters alone, a trace
    that lacks a parameter, and chains with an R-hat above 1.1 however the modes are numbered.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Pass what `pm.sample` returned for this model, with these priors. It need not hold z or y.
        The time grows with the number of its draws, and the error falls.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    progressbar : bool, default True
        Whether work that takes more than two seconds shows its progress.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.
    var_name : str, optional
        The result covers all processes of the model, so there is no need to choose one.

    Returns
    -------
    MarginalLikelihood
        It has the `estimate` and its Monte Carlo `standard_error`, both in nats.

    Examples
    --------
    Are there two modes, or is one enough? A log Bayes factor above 5 is strong evidence.

    >>> with pm.Model():
    ...     z = ssde.MarkovJumpProcess("z", [[0]], times=t, series=cell)
    ...     level = pm.Normal("level", [0.5], 0.5)
    ...     pm.Normal("x", level[z], pm.HalfNormal("noise", 0.5), observed=x)
    ...     one = ssde.log_marginal_likelihood(pm.sample(500, chains=2))
    >>> two = ssde.log_marginal_likelihood(idata, model=model)
    >>> two.estimate - one.estimate > 5
    True
    """
    declared, rng = read_model(model), get_random_generator(random_seed, copy=False)
    first = next((process.name for process in find_processes(declared)), None)
    fit = Fit.read(idata, first if var_name is None else var_name, declared)
    require_no_data_lost(idata, fit.model)
    fits = [
        require_free_modes(Fit(idata, fit.model, p, fit.draws)) for p in find_processes(fit.model)
    ]
    try:
        all_terms = [scored_terms(own) for own in fits]
    except NotSummable as error:
        raise refusal(f"{error.name} cannot be summed out of `model`: {error.cause}.") from None
    space = ParameterSpace(fit, all_terms, declared)
    description = _DESCRIPTION if progressbar else None
    if not space.size:
        return _without_parameters(space, Likelihood(fit, all_terms, space, rng), description)
    numberings = Numberings(fits, all_terms, space)
    chains = space.drawn_points(rng).reshape(fit.draws.sizes["chain"], -1, space.size)
    _require_convergence(chains, space, numberings)
    likelihood = Likelihood(fit, all_terms, space, rng)
    estimator = _Estimator(space, numberings, likelihood, rng)

    # The halves begin at a random draw, so that the error of the chains varies with the seed too.
    length = chains.shape[1] // 2
    chains = np.array([np.roll(own, rng.integers(len(own)), axis=0) for own in chains])
    shaping, bridged = chains[:, length:].reshape(-1, space.size), chains[:, :length]
    mixture = estimator.proposal(shaping)
    count = np.clip(likelihood.n_points // (_POINTS_PER_DRAW * len(chains)), 8, length)
    n_proposals = likelihood.n_points - likelihood.n_points // _POINTS_PER_DRAW
    bridged = bridged[:, np.linspace(0, length - 1, count).astype(int)]
    return estimator.run(mixture, bridged, n_proposals, description)
