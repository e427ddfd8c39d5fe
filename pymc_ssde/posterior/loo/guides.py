"""This module supplies the linear model that guides draws of y within a window of rows.

y is held at its stored value where a window starts. If it has noise in every direction, it is held
where the window ends too. Otherwise other jumps could not lead it to that value, so it runs on
until it has forgotten the window, and the linear model stands in for the data after that.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.chain.moves.linearisation import GuidedSampler
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.hybrid.transition import LINEAR, LocalTransition, Transition
from pymc_ssde.kernels.linalg.arrays import LOADING, VALUE, VARIANCE, Path, Sites, SwitchingSystem
from pymc_ssde.kernels.loo.guided_weights import open_ends
from pymc_ssde.ops.hybrid import Hybrid
from pymc_ssde.posterior.trace.evaluation import GaussianModel
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import tested_draws
from pymc_ssde.reading.singularities import is_singular

_REACH = 2  # the user's rows on either side of a row
_ITERATIONS = 3  # of the search for the points at which to linearise
_NEAR = 1e-3  # Those points pass the stored y within this share of its spread.


class Guide(NamedTuple):
    """Holds what the kernels need to draw y in any window, at one draw of a fit."""

    transition: Transition
    system: SwitchingSystem  # the data at the rows, and the law that proposes the jumps
    linear: SwitchingSystem  # the linear model on the nodes, without the data on the mode
    states: np.ndarray  # (N, n) the stored y at the rows
    ends: np.ndarray  # (N,) the node up to which y is drawn, in a window that ends at each row
    messages: np.ndarray  # what lies beyond each such node says of y there


def pins(states: np.ndarray, variances: np.ndarray | float, held: np.ndarray) -> np.ndarray:
    """Return channels (N, n, 2 + n) that observe the entries of y that are `held` at `states`."""
    count, n = states.shape
    channels = np.empty((count, n, LOADING + n))
    channels[..., VALUE], channels[..., LOADING:] = states, np.eye(n)
    channels[..., VARIANCE] = np.where(held, variances, np.inf)
    return channels


class Guides:
    """Supplies the guide of a linear SDE, which is that SDE itself, or of no SDE.

    `nodes` has the node of each row, and a window has `reach` gaps on either side of its row.
    `held` marks the entries of the state that a window's end may hold, and `is_pinned` says whether
    it does.
    """

    def __init__(self, fit: Fit, gaussian: GaussianModel, holds_means: bool = True) -> None:
        process, timeline = fit.process, fit.process.timeline
        self._fit, self._gaussian = fit, gaussian
        self.nodes = (
            np.arange(timeline.n_nodes) if process.hybrid is None else process.hybrid.mesh.nodes
        )
        self.reach = round(_REACH * timeline.n_nodes / timeline.n_rows)
        self.held = np.zeros((timeline.n_nodes, process.n), bool)
        for cells in gaussian.terms.states.values():
            self.held[cells] = True
        # A mean over no time is y itself, which cannot be held twice.
        lasts = np.diff(process.rows.times, prepend=0.0) > 0
        self.held[:, process.width :] &= lasts[:, None] & holds_means
        spread = np.vstack([self._doubled(self.stored(index)) for index in tested_draws(fit)]).std(
            0
        )
        self._scales = np.where(spread > 0, spread, 1.0)
        self.is_pinned = not (self.held.any() and any(map(self._lacks_noise, fit.each())))

    def stored(self, index: int) -> np.ndarray:
        """Return a draw's state at the rows."""
        fit, free = self._fit, self._fit.process.free_parts
        return fit.process.joint_states(
            lambda part: fit.array(part.name)[index] if part in free else fit.data(part)
        )

    def _doubled(self, states: np.ndarray) -> np.ndarray:
        """Put y in the place of any mean of y, which only exposures have."""
        process = self._fit.process
        return np.tile(states[:, : process.width], process.n // process.width)

    def _lacks_noise(self, index: int) -> bool:
        """Tell whether some direction of y has no noise in some mode, at one draw."""
        n, width = self._fit.process.n, self._fit.process.width
        noises = self._gaussian.at(index).dynamics.coefficients[:, -n * n :].reshape(-1, n, n)
        return bool(is_singular(noises[:, :width, :width]).any())

    def _models(
        self, index: int, system: SwitchingSystem, path: Path, states: np.ndarray
    ) -> tuple[Transition, SwitchingSystem, SwitchingSystem]:
        """Return the first three fields of a guide."""
        return LINEAR, system, _without_table(system)

    def at(self, index: int, system: SwitchingSystem, path: Path) -> Guide:
        """Return the guide at one draw. `system` must have its data on the mode as a table."""
        states = self.stored(index)
        transition, system, linear = self._models(index, system, path, states)
        if not self.is_pinned:
            ends = open_ends(linear, path, self.nodes, self._scales)
            return Guide(transition, system, linear, states, *ends)
        # Of tied rows that share a node, the first has the mean over the gap before them.
        nodes, firsts = np.unique(self.nodes, return_index=True)
        own = pins(states, 0.0, self.held)
        messages = np.zeros((len(linear.rows.times) + 1, *own.shape[1:]))
        messages[nodes] = own[firsts]
        return Guide(transition, system, linear, states, self.nodes, messages)


def _without_table(system: SwitchingSystem) -> SwitchingSystem:
    return system._replace(sites=system.sites._replace(mode_terms=system.sites.mode_terms[:0]))


class HybridGuides(Guides):
    """Supplies the guide of a `HybridSDE`, which is linearised along the stored y of each draw."""

    @property
    def _hybrid(self) -> Hybrid:
        assert self._fit.process.hybrid is not None
        return self._fit.process.hybrid

    def _line(self, states: np.ndarray) -> np.ndarray:
        """Interpolate y at the rows linearly to all nodes."""
        nodes = np.arange(len(self._hybrid.mesh.clock))
        return np.stack([np.interp(nodes, self.nodes, own) for own in self._doubled(states).T], 1)

    def _sampler(self, index: int, system: SwitchingSystem) -> GuidedSampler:
        """Return the sampler of guided proposals at one draw, without the data on the mode."""
        sites = self._hybrid.mesh.sites_of(_without_table(system).sites)
        return GuidedSampler(self._hybrid, self._gaussian.scheme(index), system.law, sites)

    def _lacks_noise(self, index: int) -> bool:
        sampler = self._sampler(index, self._gaussian.at(index))
        return sampler.lacks_noise(sampler.around(self._line(self.stored(index))))

    def _linear(self, sampler: GuidedSampler, path: Path, states: np.ndarray) -> SwitchingSystem:
        """Return the model that is linearised along the likeliest course through the stored y."""
        (count, n), width = states.shape, self._fit.process.width
        near = pins(states, (_NEAR * self._scales) ** 2, np.arange(n) < width)
        first, terms = self._hybrid.mesh.by_node(n * np.arange(count + 1)), sampler.sites.mode_terms
        pinned = sampler._replace(sites=Sites(first, near.reshape(1, count * n, -1), terms))
        with np.errstate(all="ignore"):
            return sampler.system(pinned.settled(self._line(states), path, _ITERATIONS))

    def _models(
        self, index: int, system: SwitchingSystem, path: Path, states: np.ndarray
    ) -> tuple[Transition, SwitchingSystem, SwitchingSystem]:
        sampler, nodes = self._sampler(index, system), self.nodes
        linear = self._linear(sampler, path, states)
        if self._hybrid.field.by_state:  # The linear model's mean rates in each gap then propose.
            rates = linear.law.rates
            counts = np.maximum(np.diff(nodes, append=len(rates)), 1)[:, None, None]
            law = jump_law(np.add.reduceat(rates, nodes) / counts, system.law.init_probs)
            rows = system.rows._replace(rate_group=np.arange(len(nodes)))
            system = system._replace(rows=rows, law=law)
        return LocalTransition(sampler.scheme, nodes), system, linear
