"""This module holds the terms with Student's t noise, which is a scale mixture of normals.

An observation x with the mean μ, the scale σ and ν degrees of freedom can be written as

    x | w ~ N(μ, σ² / w)        w ~ Gamma(shape ν / 2, rate ν / 2)

Given the precisions w, y is integrated out exactly and nothing needs correcting. Given y, and so
the error e = (x - μ) / σ, each precision is Gamma((ν + 1) / 2, (ν + e²) / 2). The precisions are
drawn from that before every move that integrates y out, and y is drawn again after it.
"""

from functools import cached_property

import numpy as np
from scipy.special import betaln

from pymc_ssde.chain.likelihood.term import LikelihoodTerm
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.densities.errors import errors_and_scales
from pymc_ssde.kernels.kalman.tails import Tails
from pymc_ssde.kernels.linalg.arrays import VARIANCE, SwitchingSystem
from pymc_ssde.symbolic.graph import Point


class StudentT(LikelihoodTerm):
    """Gives each observation with Student's t noise an exact site, at a latent precision.

    The terms must be the `mixtures` of the layout.
    """

    has_sites = True

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Locate the scales and the sites' spreads, with the type of index that is fastest."""
        mixture = self.layout.packed.mixture
        return mixture.indices[..., -1].astype(np.intp), mixture.spreads.astype(np.intp)

    def write_sites(self, values: np.ndarray, current: OpenPoint) -> None:
        scales, spreads = self._cells
        self.layout.packed.completed(values, current.point)
        values[spreads] = values[scales] / np.sqrt(current.memory.precisions)

    def correction(self, current: OpenPoint) -> float:
        """Return the log of Student's t density over the normal one at the current precisions."""
        (errors, scales, freedom), precisions = self._errors(current), current.memory.precisions
        normal = -0.5 * (precisions * errors**2 + np.log(2 * np.pi * scales**2 / precisions))
        return float((_log_densities(errors, scales, freedom) - normal).sum())

    def refresh(self, current: OpenPoint, rng: np.random.Generator) -> None:
        """Draw the precisions from their gamma distributions given y."""
        errors, _, freedom = self._errors(current)
        current.memory.precisions = rng.chisquare(freedom + 1) / (freedom + errors**2)

    def entries(self, point: Point, current: OpenPoint, rng: np.random.Generator) -> np.ndarray:
        return _log_densities(*self._errors(current))

    def tails(self, current: OpenPoint, system: SwitchingSystem) -> Tails:
        """Describe the noise of every channel, for a kernel that moves the precisions."""
        packed, (layers, count, _) = self.layout.packed, system.sites.channels.shape
        own = packed.mixture_channels
        tails = Tails(np.zeros(count), np.ones((layers, count)), np.ones(count), np.ones(count))
        tails.freedom[own] = self._values(current)[packed.mixture.freedom]
        tails.precisions[own] = current.memory.precisions
        tails.squares[:, own] = system.sites.channels[:, own, VARIANCE] * tails.precisions[own]
        return tails

    def _values(self, current: OpenPoint) -> np.ndarray:
        return self.layout.packed.completed(self.layout.constants(current), current.point)

    def _errors(self, current: OpenPoint) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each observation's error in units of its scale, that scale, and its ν."""
        values, (rows, indices, freedom, _) = self._values(current), self.layout.packed.mixture
        modes = modes_at_rows(current.path, self.layout.process.rows)
        errors, scales = errors_and_scales(values, indices, rows, modes, current.states)
        return errors, scales, values.take(freedom)


def _log_densities(errors: np.ndarray, scales: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return the log-density of each observation, given its error in units of its scale."""
    log_constants = betaln(freedom / 2, 0.5) + np.log(scales * np.sqrt(freedom))
    return -log_constants - (freedom + 1) / 2 * np.log1p(errors**2 / freedom)
