"""This route samples a linear SDE whose likelihood is not normal, such as that of counts.

The likelihood of each row is approximated by a Gaussian one, its site, which is fitted in tuning.
Under the sites, y can be integrated out and drawn exactly. Such draws are proposals, which
Metropolis-Hastings accepts with the probability

    min(1, w(new) / w(old)),    where w = true likelihood / likelihood of the sites.

So a poor fit costs speed and not accuracy. z and y move in blocks of rows. The parameters of the
SDE move with y integrated out under the sites, carry y along with its noise held fixed, and are
accepted on the same ratio. The parameters of the likelihood move given y.
"""

import functools
from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.chain.moves.block_moves import move_in_blocks
from pymc_ssde.chain.moves.route import ParameterBlock, Route
from pymc_ssde.chain.state.approximation import WARY_SWEEPS
from pymc_ssde.chain.state.likelihood import RowLikelihood
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.kalman.sampling import draw_states, recover_noise, state_moments
from pymc_ssde.kernels.linalg.arrays import LOADING, SwitchingSystem
from pymc_ssde.reading.terms import Kind, ProcessTerms, names_of


class Approximated(Route):
    """Proposes z and y under fitted Gaussian sites, and corrects by the true likelihood."""

    evidence_noise = 0.2

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        super().__init__(terms, number)
        self.approximated = [t for t in terms.of_kind(Kind.BY_ROW) if terms.uses_states(t)]
        self._by_exposure = terms.of_kind(Kind.BY_EXPOSURE)
        self.approximated += self._by_exposure
        self.likelihood: RowLikelihood = RowLikelihood(terms, self.approximated)
        # The mode at a node says too little about the exposure that ends there.
        by_mode = terms.uses_path(*self.approximated) and not self._by_exposure
        self._site_layers = self.process.n_modes if by_mode else 1

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        return not terms.uses_states(*terms.of_kind(Kind.ACROSS_ROWS))

    def describe(self, *reasons: str) -> str:
        if others := names_of(
            [term for term in self.approximated if term not in self._by_exposure]
        ):
            reasons += (f"{others} is not normal around an affine function of the state",)
        if self._by_exposure:
            reasons += (
                f"{names_of(self._by_exposure)} depends on more of an exposure than the mean of y",
            )
        return super().describe(*reasons)

    def _mode_terms(self, current: OpenPoint) -> list[np.ndarray]:
        own = [current.memory.sites.mode_terms.T] if self._site_layers > 1 else []
        return own + super()._mode_terms(current)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> SwitchingSystem | None:
        if tune:
            self._refit_sites(current, current.memory.block_sweeps + 1)
        move_in_blocks(self, current, system := self.system(current), rng, tune)
        return system

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        terms = self.graph_terms
        in_likelihood = self.terms.needs(*self.approximated)
        in_sites = self.terms.graph.needs(*self.packed.leaves)
        given_states = [v for v in variables if v in in_likelihood]
        marginal = [v for v in variables if v in in_sites or v not in in_likelihood]
        exact = [term for term in terms if term not in self.approximated]
        blocks = [
            ParameterBlock(given_states, terms, given_states=True),
            ParameterBlock(marginal, exact, corrected=True),
        ]
        return [block for block in blocks if block.variables]

    def _refit_sites(self, current: OpenPoint, sweeps: int) -> None:
        """Refit the sites in every early sweep of tuning, and later in every eighth."""
        if sweeps <= 60 or sweeps % 8 == 0:
            self.fit_sites(current, weight=max(0.03, min(0.5, 20 / sweeps)))

    def _moments(self, current: OpenPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and covariances of y at the rows, given the path and the sites."""
        rows, _, dynamics, sites = self.system(current, mode_terms=False)
        return state_moments(dynamics, rows, sites, current.path, True, True)

    def fit_sites(self, current: OpenPoint, weight: float) -> bool:
        memory, (means, covs) = current.memory, self._moments(current)
        if not (np.isfinite(means).all() and np.isfinite(covs).all()):
            return True

        point = self.showing(current.point, current.path if self._by_exposure else None)

        def in_mode(mode: int, states: np.ndarray) -> np.ndarray:
            shown = self.showing(point, states=states)
            return (
                self.likelihood(shown)
                if self._by_exposure
                else self.likelihood.in_mode(shown, mode)
            )

        unkept = ~self.packed.hidden & (np.arange(self.process.n) >= self.process.width)
        means[unkept] = 0.0

        layers = [functools.partial(in_mode, mode) for mode in range(self._site_layers)]
        wary = memory.block_sweeps < WARY_SWEEPS
        memory.sites, settled = memory.sites.refitted(layers, means, covs, weight, wary)
        # No variable has the mean over a gap that is no exposure, so no site may look at it.
        memory.sites.channels[..., LOADING:] *= ~unkept[:, None]
        return settled

    def log_weights(self, current: OpenPoint) -> np.ndarray:
        modes = modes_at_rows(current.path, self.process.rows)
        true = self.likelihood(self.showing(current.point, current.path, current.states))
        return true - current.memory.sites.log_density(current.states, modes)

    def correction(self, current: OpenPoint) -> float:
        modes = modes_at_rows(current.path, self.process.rows)
        return self.log_weights(current).sum() + current.memory.sites.log_constant(modes)

    def noise_behind(self, current: OpenPoint, rng: np.random.Generator) -> np.ndarray | None:
        noise = rng.standard_normal(current.states.shape)
        rows, _, dynamics, sites = self.system(current, mode_terms=False)
        recover_noise(dynamics, rows, sites, current.path, current.states, noise)
        return noise

    def carried(self, current: OpenPoint, noise: np.ndarray | None) -> OpenPoint:
        rows, _, dynamics, sites = self.system(current, mode_terms=False)
        return replace(current, states=draw_states(dynamics, rows, sites, current.path, noise))
