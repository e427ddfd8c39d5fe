"""This module fits and uses the linear model that steers the proposals for a `HybridSDE`.

At each node, that model has the means of the drift, its Jacobian and the noise over the values of y
that tuning has met there. It only shapes proposals, and it stops learning when tuning ends.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.ctmc.paths import jump_law, log_prior
from pymc_ssde.kernels.hmm.backward_sampling import draw_path
from pymc_ssde.kernels.hmm.gap_matrices import distinct_gaps
from pymc_ssde.kernels.hmm.summing import mode_chain
from pymc_ssde.kernels.hybrid.guided_proposals import Linearisation, follow
from pymc_ssde.kernels.hybrid.linear import dynamics_within, lacks_noise, linear_system
from pymc_ssde.kernels.hybrid.scheme import Scheme, outputs_at
from pymc_ssde.kernels.kalman.sampling import state_moments
from pymc_ssde.kernels.linalg.arrays import (
    LOADING,
    VARIANCE,
    JumpLaw,
    Path,
    Sites,
    SwitchingSystem,
)
from pymc_ssde.ops.hybrid import Hybrid

_BORROWED = 0.1  # Where noise vanishes, it takes this share of the nearest that is left.


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


class GuidedSampler(NamedTuple):
    """Makes guided proposals for y of a `HybridSDE`, at fixed parameters.

    `law` is the model's prior of the jumps, and `sites` are its Gaussian observations on the nodes.
    """

    hybrid: Hybrid
    scheme: Scheme
    law: JumpLaw
    sites: Sites

    def states(
        self, linear: Linearisation, path: Path, noise: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return y at the nodes for this noise, and its log weight: minus infinity if it fails."""
        states = np.empty(noise.shape)
        weight = follow(self.scheme, linear, self.sites, path, states, noise, True)
        return states, weight if np.isfinite(weight) else -np.inf

    def noise(
        self, linear: Linearisation, path: Path, states: np.ndarray, spare: np.ndarray
    ) -> np.ndarray | None:
        """Return the noise that gives these states, or None if there is none.

        Directions without variance take their noise from `spare`.
        """
        weight = follow(self.scheme, linear, self.sites, path, states, noise := spare.copy(), False)
        return noise if np.isfinite(weight) else None

    def outputs(self, states: np.ndarray) -> np.ndarray:
        """Return the outputs of the field at every node, for these values of y."""
        size, field, inputs = self.scheme.size, self.scheme.field, self.scheme.rows.sde_group
        return outputs_at(size, field, inputs, self.scheme.clock, states)

    def lacks_noise(self, linear: Linearisation) -> bool:
        """Tell whether some direction of y has no noise, in some mode and near the linear model."""
        nodes, width = self.hybrid.noise_nodes(), self.hybrid.field.width
        return lacks_noise(self.scheme, linear.points, nodes, width)

    def system(self, linear: Linearisation) -> SwitchingSystem:
        """Return the linear model as a switching SDE on the nodes."""
        floors = self.hybrid.field.rates_use_state
        return linear_system(self.scheme, linear, self.law, self.sites, floors)

    def around(self, points: np.ndarray) -> Linearisation:
        """Return the linearisation that is tangent to the drift at these points."""
        return self._with_noise(points, np.zeros((len(points), len(self.scheme.field.result))))

    def _with_noise(self, points: np.ndarray, offsets: np.ndarray) -> Linearisation:
        """Return a linearisation whose offsets only add variances, and add some where none is left.

        A model without noise would be sure of y in places where the true one is not.
        """
        field, nodes = self.hybrid.field, np.arange(len(points))
        if field.noise_uses_state:
            added = field.split(offsets).noises
            added[...] = np.maximum(added, 0.0) * np.eye(field.n)
            variances = _finite(np.einsum("mkii->kim", field.split(self.outputs(points)).noises))
            for mode, axis in np.argwhere(variances.any(axis=2) & ~variances.all(axis=2)):
                own, view = variances[mode, axis], added[:, mode, axis, axis]
                nearest = np.interp(nodes, nodes[own > 0], own[own > 0])
                np.maximum(view, _BORROWED * nearest * (own == 0), out=view)
        return Linearisation(points, offsets)

    def refitted(
        self, linear: Linearisation, states: np.ndarray, weight: float, wary: bool
    ) -> Linearisation:
        """Return the linearisation moved by `weight` towards one draw of y.

        While `wary`, early in tuning, the spread of the draws says nothing of the posterior. Only
        the points then move, and the offsets are not learnt.
        """
        points = linear.points + weight * (states - linear.points)
        if wary:
            return self.around(points)
        here = self.outputs(points)
        change = self.outputs(states) - here
        A, drift = self.hybrid.field.split(here).jacobians, self.hybrid.field.split(change).drifts
        drift -= np.einsum("mkij,mj->mki", A, states - points)  # Its mean is zero; this is a view.
        return self._with_noise(points, linear.offsets + weight * _finite(change - linear.offsets))

    def interpolation(self, path: Path) -> np.ndarray:
        """Return a curve that keeps near the data whatever the drift.

        It is the posterior mean of a Brownian motion that is given the same data.
        """
        (_, field, mesh, *_), scheme = self.hybrid, self.scheme
        n, width, series = field.n, field.width, np.cumsum(mesh.rows.times == 0) - 1
        channels, span = self.sites.channels[0], mesh.steps.sum()
        seen = _finite(channels[:, LOADING : LOADING + n] ** 2 / channels[:, VARIANCE, None]).sum(0)
        seen = seen.reshape(-1, width).sum(axis=0)  # What is seen of a mean counts for y.
        loose = np.diag(np.pad(_finite(len(mesh.nodes) ** 2 / (seen * span)), (0, n - width)))
        starts = scheme.initial[series, n * n : -n * n]
        A, b, D, _ = field.split(_finite(self.outputs(starts)))
        A[..., :width, :], b[...] = 0.0, 0.0
        triples = np.concatenate([A, b[:, :, None], D + loose], axis=2).reshape(-1, n * (2 * n + 1))
        brownian = dynamics_within(
            scheme.size, field.n_modes, triples, scheme.initial, mesh.longest
        )
        rows = scheme.rows._replace(sde_group=np.arange(len(scheme.clock)))
        return state_moments(brownian, rows, self.sites, path, True, True)[0]

    def allowed_path(self, path: Path, capacity: int, rng: np.random.Generator) -> Path:
        """Return `path`, or if the rates near the data forbid it, another that the data allow."""
        rows, table = self.scheme.rows, self.sites.mode_terms
        rates = self.hybrid.field.split(self.outputs(self.interpolation(path))).rates
        rows = rows._replace(rate_group=np.arange(len(rates)))
        law = jump_law((rates > 0) * self.law.rates, self.law.init_probs)
        if log_prior(law, rows, path) > -np.inf:
            return path
        chain = mode_chain(law, distinct_gaps(rows), False)
        chain.table[:] = np.where(table > -np.inf, 0.0, -np.inf) if len(table) else 0.0
        drawn = draw_path(chain, rows, capacity, rng)
        return drawn.path if drawn.found else path

    def settled(self, points: np.ndarray, path: Path, iterations: int = 24) -> Linearisation:
        """Return a linearisation near the likeliest y, by damped Gauss-Newton from `points`."""
        for _ in range(iterations):
            states, weight = self.states(self.around(points), path, 0 * points)
            if weight == -np.inf:
                break
            points = (points + states) / 2
        return self.around(points)
