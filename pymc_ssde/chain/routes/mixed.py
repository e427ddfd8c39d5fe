"""This module holds the route for Student's t noise, which is a scale mixture of normals.

An observation x with the mean μ, the scale σ and ν degrees of freedom can be written as

    x | w ~ N(μ, σ² / w)        w ~ Gamma(shape ν / 2, rate ν / 2)

Given the precisions w, y is integrated out exactly and nothing needs correcting. Given y, and so
the error e = (x - μ) / σ, each precision is Gamma((ν + 1) / 2, (ν + e²) / 2). The precisions are
drawn from that before every move that integrates y out, and y is drawn again after it.
"""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import betaln

from pymc_ssde.chain.moves.path_moves import move_path
from pymc_ssde.chain.moves.route import ParameterBlock, Route, random_states
from pymc_ssde.chain.state.memory import OpenPoint, ProcessMemory
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.kalman.sampling import draw_states
from pymc_ssde.kernels.kalman.sites import OBSERVATION, OFFSET
from pymc_ssde.kernels.kalman.tails import Tails
from pymc_ssde.kernels.linalg.arrays import LOADING, VARIANCE, SwitchingSystem
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term, names_of


def _of_states(terms: ProcessTerms) -> list[Term]:
    """Return the terms that depend on y and are not Gaussian."""
    return [t for t in terms.of_kind(Kind.BY_ROW, Kind.ACROSS_ROWS) if terms.uses_states(t)]


class Mixed(Route):
    """Integrates y out given a latent precision for each observation with Student's t noise."""

    evidence_noise = 0.2

    def __init__(self, terms: ProcessTerms, number: int) -> None:
        super().__init__(terms, number)
        self.approximated = self.mixtures = _of_states(terms)

    @staticmethod
    def suits(terms: ProcessTerms) -> bool:
        """Say whether all non-Gaussian terms of y are Student's t, with parameters of their own.

        A parameter of both the noise and the rest would have to move given y, and so slowly.
        """
        mixtures, rest = _of_states(terms), terms.own_needs()
        discrete = any(not v.dtype.startswith("float") for v in rest - {terms.modes})
        shared = terms.needs(*mixtures) & rest - {terms.modes, *terms.states}
        tied = terms.of_kind(Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)
        return all(map(terms.is_scale_mixture, mixtures)) and not (discrete or shared or tied)

    def describe(self, *reasons: str) -> str:
        return f"{super().describe()}, with {names_of(self.mixtures)} as a mixture of normals"

    def new_memory(self) -> ProcessMemory:
        return replace(super().new_memory(), precisions=np.ones(len(self.packed.mixture.rows)))

    def constants(self, current: OpenPoint, given_states: bool = False) -> np.ndarray:
        values, mixture = super().constants(current, given_states), self.packed.mixture
        scales = self.packed.completed(values, current.point)[mixture.indices[..., -1]]
        values[mixture.spreads] = scales / np.sqrt(current.memory.precisions)
        return values

    def _errors(self, current: OpenPoint) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each observation's error in units of its scale, that scale, and its ν."""
        values, (rows, indices, freedom, _) = self.values(current), self.packed.mixture
        modes = modes_at_rows(current.path, self.process.rows)[rows] % len(indices)
        own = values[indices[modes, np.arange(len(rows))]]
        means = own[:, OFFSET] + (own[:, LOADING:-1] * current.states[rows]).sum(axis=1)
        return (own[:, OBSERVATION] - means) / own[:, -1], own[:, -1], values[freedom]

    def mixture_densities(self, current: OpenPoint) -> np.ndarray:
        errors, scales, freedom = self._errors(current)
        log_constants = betaln(freedom / 2, 0.5) + np.log(scales * np.sqrt(freedom))
        return -log_constants - (freedom + 1) / 2 * np.log1p(errors**2 / freedom)

    def correction(self, current: OpenPoint) -> float:
        """Return the log of Student's t density over the normal one at the current precisions."""
        (errors, scales, _), precisions = self._errors(current), current.memory.precisions
        normal = -0.5 * (precisions * errors**2 + np.log(2 * np.pi * scales**2 / precisions))
        return float((self.mixture_densities(current) - normal).sum())

    def renew_sites(self, current: OpenPoint, rng: np.random.Generator) -> None:
        """Draw the precisions from their gamma distributions given y."""
        errors, _, freedom = self._errors(current)
        current.memory.precisions = rng.chisquare(freedom + 1) / (freedom + errors**2)

    def sweep(
        self, current: OpenPoint, rng: np.random.Generator, tune: bool, uniformize: bool = True
    ) -> SwitchingSystem:
        """Draw the precisions, move them together with the path, and then draw y."""
        self.renew_sites(current, rng)
        system, own = self.system(current), self.packed.mixture_channels
        values, (layers, count, _) = self.values(current), system.sites.channels.shape
        tails = Tails(np.zeros(count), np.ones((layers, count)), np.ones(count), np.ones(count))
        tails.freedom[own] = values[self.packed.mixture.freedom]
        tails.precisions[own] = current.memory.precisions
        tails.squares[:, own] = system.sites.channels[:, own, VARIANCE] * tails.precisions[own]
        move_path(self, current, system, rng, uniformize, tails)
        current.memory.precisions = tails.precisions[own]
        current.states = random_states(system, current, rng)
        return system

    def parameter_blocks(self, variables: list[Variable]) -> list[ParameterBlock]:
        """Return a block that moves the noise's parameters given y, and one for the others."""
        of_noise = self.terms.needs(*self.mixtures)
        blocks = [
            ParameterBlock([v for v in variables if v in of_noise], self.graph_terms, True),
            ParameterBlock([v for v in variables if v not in of_noise], self.graph_terms),
        ]
        return [block for block in blocks if block.variables]

    def noise_behind(self, current: OpenPoint, rng: np.random.Generator) -> np.ndarray:
        """Return fresh noise, since y is drawn exactly from its conditional distribution."""
        return rng.standard_normal(current.states.shape)

    def carried(self, current: OpenPoint, noise: np.ndarray | None) -> OpenPoint:
        rows, _, dynamics, sites = self.system(current, mode_terms=False)
        return replace(current, states=draw_states(dynamics, rows, sites, current.path, noise))
