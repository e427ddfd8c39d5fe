"""This module evaluates every point of a likelihood for many versions of z and y.

An *entry* is the log-density of one point. The entries of the terms that are not normal come first,
and the model's own graph computes them. One for each noisy normal point follows. The module also
fits the Gaussian sites that stand in for the first kind while candidates are drawn.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.chain.likelihood.fitted import site_layers
from pymc_ssde.chain.state.approximation import FittedSites, Likelihood
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.distributions.observed_modes import ObservedModesRV
from pymc_ssde.kernels.kalman.sites import EXACT
from pymc_ssde.kernels.linalg.arrays import LOADING, VALUE, VARIANCE, Sites
from pymc_ssde.kernels.loo.leave_one_out import LeftOut
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.loo.exposure_points import Outcome, observed_part
from pymc_ssde.posterior.trace.evaluation import Points
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, Term
from pymc_ssde.symbolic.graph import Point

_TYPICAL = 64  # So many draws give the typical path, along which the sites are fitted.
_FLAT = 500.0  # A site that is so much wider than the posterior of y says nothing.


class Choices(NamedTuple):
    """Holds for each entry the part that it uses of one draw of the process."""

    modes: np.ndarray  # (P,) at its first node
    shares: np.ndarray  # (P, K)
    states: np.ndarray  # (P, 2, n) at its first and its last node


def with_channels(sites: Sites, further: np.ndarray) -> tuple[Sites, np.ndarray]:
    """Append channels (layers, N, n, 2 + n) to each row. Also return where the old ones now are."""
    layers, count, n, width = further.shape
    rows = np.repeat(np.arange(count), np.diff(sites.first))
    first, old = sites.first + n * np.arange(count + 1), np.arange(len(rows)) + n * rows
    channels = np.empty((max(layers, len(sites.channels)), first[-1], width))
    channels[:, old] = sites.channels[..., :width]
    channels[:, first[1:, None] - n + np.arange(n)] = further
    return sites._replace(first=first, channels=channels), old


class Entries:
    """Lists the entries of a fit's likelihood, except those of terms that tie rows together.

    Each uses the nodes from its `lows` to its `highs`, and is left out in the window around its
    `centres`. `is_known_mode` marks those of known modes, and `in_table` all that use only the mode
    at one node.
    """

    def __init__(self, fit: Fit, channels: Channels) -> None:
        terms, process = channels.terms, fit.process
        self._fit, self._terms, self._count = fit, terms, len(channels.points)
        chosen = terms.of_kind(Kind.BY_ROW, Kind.BY_EXPOSURE)
        self._function = RowLikelihood(terms, chosen).function if chosen else None
        self._points = Points(fit, terms, chosen)
        self._noisy = np.flatnonzero(channels.gaussian.indices.kinds != EXACT)
        keys = np.c_[channels.rows, channels.points][self._noisy]
        opens = np.diff(keys, axis=0, prepend=-1).any(axis=1)
        self._starts, self._point_of = np.flatnonzero(opens), np.cumsum(opens) - 1
        self._channel_nodes = keys[:, 0]
        nodes = [*(np.ravel(np.asarray(term.rows)) for term in chosen), keys[opens, 0]]
        sizes, self._nodes = [len(own) for own in nodes], np.concatenate(nodes)
        ends = np.cumsum([0, *sizes])
        self._spans = dict(zip(chosen, map(slice, ends, ends[1:]), strict=False))
        self._n_plain = ends[-2]

        def flags(chosen_ones: list[Term]) -> np.ndarray:
            return np.repeat([*(term in chosen_ones for term in chosen), False], sizes)

        at_rows = {terms.values[d.free] for d in process.diffusions if d.free is not None}
        lasting, later = terms.of_kind(Kind.BY_EXPOSURE), terms.states.keys() - at_rows
        self._lasts = flags(lasting) & (self._nodes > 0)
        self.lows = self._nodes - self._lasts
        self.highs = np.where(self._lasts, process.timeline.reach[self._nodes], self._nodes)
        self.centres = np.where(
            flags([t for t in lasting if terms.needs(t) & later]), self._nodes, self.lows
        )
        self.is_known_mode = flags([t for t in chosen if isinstance(t.op, ObservedModesRV)])
        of_state = [term for term in chosen if terms.uses_states(term)]
        self._of_state, self._layers = flags(of_state), site_layers(terms, of_state)
        self.in_table = ~(self._of_state | flags(lasting))
        self._typical = self._typical_process() if of_state else None

    def _typical_process(self) -> tuple[dict, np.ndarray, np.ndarray]:
        """Return the usual modes and shares of the draws, and the means and covariances of y.

        Sites that followed the draw at hand would give its y away among the candidates.
        """
        fit, terms, process = self._fit, self._terms, self._fit.process
        indices = np.unique(np.linspace(0, len(fit) - 1, _TYPICAL).astype(int))
        paths = [terms.along(fit.path_behind_data(index)) for index in indices]
        counts = np.sum([np.eye(process.n_modes)[own[terms.modes]] for own in paths], axis=0)
        path = {key.name: np.mean([own[key] for own in paths], axis=0) for key in paths[0]}
        means, variances = np.zeros((2, process.timeline.n_nodes, process.n))
        for part in process.free_parts:
            draws, cells = fit.array(part.name), process.cells[part]
            means[cells], variances[cells] = draws.mean(0).ravel(), draws.var(0).ravel()
        covs = variances[:, None] * np.eye(process.n)
        return path | {terms.modes.name: counts.argmax(axis=1)}, means, covs

    def follow(self, index: int, sites: Sites) -> None:
        """Take the parameters and the Gaussian observations of the draw with this index."""
        self._point, self._channels = self._points.at(index), sites.channels[:, self._noisy]

    def _plain(self, point: Point, states: np.ndarray) -> np.ndarray:
        """Return the entries of the terms that are not normal, at a point with these states."""
        assert self._function is not None
        parts = {value.name: states[cells] for value, cells in self._terms.states.items()}
        return self._function(point | parts)

    def _normal(self, modes: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each noisy channel's mean minus its value, and its variance, given its z and y."""
        own, n = self._channels, states.shape[-1]
        own = own[modes % len(own), np.arange(own.shape[1])] if len(own) > 1 else own[0]
        means = np.einsum("...i,...i->...", own[..., LOADING : LOADING + n], states)
        return means - own[..., VALUE], own[..., VARIANCE]

    def at(self, modes: np.ndarray, shares: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the entries (C, P) for C versions of the modes, shares and states at the nodes."""
        logs, terms, nodes = (
            np.empty((len(modes), len(self.lows))),
            self._terms,
            self._channel_nodes,
        )
        for number in range(len(modes) if self._function else 0):
            path = {terms.modes.name: modes[number], terms.shares.name: shares[number]}
            logs[number, : self._n_plain] = self._plain(self._point | path, states[number])
        if len(nodes):
            errors, variances = self._normal(modes[:, nodes], states[:, nodes])
            each = errors**2 / variances + np.log(2 * np.pi * variances)
            each = np.where(variances < np.inf, -0.5 * each, 0.0)
            logs[:, self._n_plain :] = np.add.reduceat(each, self._starts, axis=1)
        return logs

    def with_fitted_sites(self, sites: Sites, is_free: np.ndarray) -> Sites:
        """Add Gaussian stand-ins for the terms of y that are not normal, at the draw last followed.

        `is_free` marks the entries of the state that those may look at.
        """
        if self._typical is None:
            return sites
        (path, means, covs), name = self._typical, self._terms.modes.name
        centres, own = self.centres[self._of_state], self._of_state[: self._n_plain]

        def in_modes(modes: np.ndarray) -> Likelihood:
            point = self._point | path | {name: modes}
            return lambda y: np.bincount(centres, self._plain(point, y)[own], len(y))

        layers = np.indices((self._layers, len(means)))[0] if self._layers > 1 else [path[name]]
        blank = FittedSites.blank(self._layers, *means.shape)
        fitted = blank.refitted([in_modes(modes) for modes in layers], means, covs, 1.0, True)[0]
        channels = fitted.channels
        channels[..., LOADING:] *= is_free[:, None]
        says = (channels[..., VARIANCE] < _FLAT) & channels[..., LOADING:].any(axis=-1)
        channels[..., VARIANCE] = variances = np.where(says, channels[..., VARIANCE] ** 2, np.inf)
        if self._layers > 1 and fitted.fit is not None:
            errors = channels[..., VALUE] - (channels[..., LOADING:] @ means[..., None])[..., 0]
            deviances = np.where(says, errors**2 / variances + np.log(2 * np.pi * variances), 0.0)
            levels = np.nan_to_num(fitted.fit.level + 0.5 * deviances.sum(axis=-1), neginf=0.0)
            sites = sites._replace(mode_terms=sites.mode_terms + (levels - levels.max(axis=0)).T)
        return with_channels(sites, channels)[0]

    def blank_choices(self) -> Choices:
        """Allocate a choice for each entry."""
        count, process = len(self.lows), self._fit.process
        shares, states = np.zeros((count, process.n_modes)), np.zeros((count, 2, process.n))
        return Choices(np.zeros(count, np.int64), shares, states)

    def choose(self, choices: Choices, own: np.ndarray, drawn: np.ndarray, versions: tuple) -> None:
        """Record that the entries `own` are predicted from the `versions` numbered `drawn`."""
        modes, shares, states = versions
        choices.modes[own] = modes[drawn, self.lows[own]]
        if shares.shape[1]:
            choices.shares[own] = shares[drawn, self._nodes[own]]
        choices.states[own] = states[drawn[:, None], np.c_[self.lows[own], self.highs[own]]]

    def _outcome(self, term: Term, logs: np.ndarray, choices: Choices, stored: tuple) -> Outcome:
        """Return the results of one term, with as few versions of the process as hold its choices.

        Entries go in different versions if they have the same node, or adjacent exposures.
        """
        own = np.ravel(part := observed_part(self._terms, term, np.r_[self._spans[term]]))
        order = np.argsort(nodes := self._nodes[own], kind="stable")
        numbers = np.empty(len(own), np.int64)
        numbers[order] = np.arange(len(own)) - np.searchsorted(nodes[order], nodes[order])
        if term.kind is Kind.BY_EXPOSURE and self._terms.uses_states(term):
            numbers = 2 * numbers + nodes % 2
        count = numbers.max(initial=0) + 1
        modes, shares, states = (np.repeat(array[None], count, axis=0) for array in stored)
        modes[numbers, self.lows[own]] = choices.modes[own]
        if shares.shape[1]:
            shares[numbers, nodes] = choices.shares[own]
        states[numbers, self.highs[own]] = choices.states[own, 1]
        states[numbers, self.lows[own]] = choices.states[own, 0]
        versions: list = list(zip(modes, shares, states, strict=True))
        return Outcome(logs[part], numbers.reshape(part.shape), versions)

    def results(
        self, logs: np.ndarray, choices: Choices, stored: tuple, rng: np.random.Generator
    ) -> tuple[LeftOut, dict[Term, Outcome]]:
        """Split the log-densities and choices of all entries among the channels and the terms.

        `stored` has the modes, shares and states of the draw itself.
        """
        count = self._count
        left_out = LeftOut(np.zeros(count), np.zeros(count), np.zeros(count, np.int64))
        own = self._n_plain + self._point_of
        errors, variances = self._normal(choices.modes[own], choices.states[own, 0])
        left_out.densities[self._noisy[self._starts]] = logs[self._n_plain :]
        left_out.errors[self._noisy] = errors + variances**0.5 * rng.standard_normal(len(own))
        left_out.modes[self._noisy] = choices.modes[own]
        observed = [term for term in self._spans if term.observed is not None]
        return left_out, {term: self._outcome(term, logs, choices, stored) for term in observed}
