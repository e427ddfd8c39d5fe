"""This module refuses a y that has no density, where some move would need one.

Given the path of z, y is normal. If its covariance is singular, as when no noise reaches some
direction, y lies on a subspace that the parameters decide. A move that holds y fixed then cannot
change those parameters, or it compares densities of different dimension. Singularity is judged by
the eigenvalues of correlation matrices, so that it does not depend on units.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.distributions.sde_exposures import free_parts_of
from pymc_ssde.distributions.switching_sde import SwitchingSDERV, parameters_of, whole_of
from pymc_ssde.kernels.ctmc.paths import constant_slots
from pymc_ssde.kernels.densities.processes import (
    simulate_between,
    simulate_states,
    states_log_density,
)
from pymc_ssde.kernels.kalman.averaging import coupling_for, with_means
from pymc_ssde.kernels.kalman.sampling import state_moments
from pymc_ssde.kernels.kalman.transitions import prepare_dynamics
from pymc_ssde.kernels.linalg.arrays import LOADING, VARIANCE, Dynamics, Rows, Sites, constant_path
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.ops.processes import of_state
from pymc_ssde.reading.neighbours import Neighbours
from pymc_ssde.reading.processes import find_processes
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.graph import Point, values_at
from pymc_ssde.symbolic.named_axes import as_plain

_BISECTIONS = 12
_FADED = 1e-20  # a variance that falls so far is on its way to underflow


class Cause(NamedTuple):
    """Says why a density of y is needed, and how the user can do without it."""

    need: str
    cure: str

    def error(self, name: str, mode: int, row: int) -> ValueError:
        """Return the error for an SDE that has no variance in this mode and at this row."""
        return ValueError(
            f"The state of {name} {self.need}, but in mode {mode} it has no variance at row {row}, "
            f"because of tied `times`, an `exposure` of 0, or a singular `D` or `init_cov`. "
            f"{self.cure}, or remove the singularity."
        )


NO_NOISE = Cause(
    "is observed without noise",
    "Give it a Normal likelihood with a little noise instead of `observed`",
)
TIED_ROWS = Cause(
    "enters a likelihood that ties several times together",
    "Write that likelihood so that each entry depends on one time",
)
OWN_PROCESS = Cause(
    "has arguments that depend on z or on another of its SDEs",
    "Make `A`, `b`, `D`, `init_mean` and `init_cov` independent of those",
)


def _lost_directions(covs: np.ndarray, threshold: float = 1e-12) -> np.ndarray:
    """Return by how much each covariance of a stack falls short of full rank, in any units."""
    with np.errstate(all="ignore"):
        deviations = np.sqrt(np.einsum("nii->ni", covs))
        correlations = np.nan_to_num(covs / deviations[:, :, None] / deviations[:, None, :])
    return (np.linalg.eigvalsh(correlations) < threshold).sum(axis=1)


def is_singular(covs: np.ndarray) -> np.ndarray:
    """Tell for each covariance matrix of a stack whether it is singular."""
    return _lost_directions(covs) > 0


def singular_rows(
    dynamics: Dynamics, rows: Rows, sites: Sites, seen: np.ndarray, mode: int
) -> np.ndarray:
    """Mark the rows at which earlier observations determine some of the `seen` entries of y.

    The path is taken to stay in `mode`.
    """
    path = constant_path(len(rows.first) - 1, mode)
    covs = state_moments(dynamics, rows, sites, path, False, False)[1]
    covs = np.where(seen[:, :, None] & seen[:, None, :], covs, np.eye(seen.shape[1]))
    return is_singular(covs) & np.isfinite(covs).all(axis=(1, 2))


class SDEPrior:
    """Tests whether one `SwitchingSDE` has a density given its path, at points of the model.

    Its state includes the means over exposures, if the model has those as variables.
    """

    def __init__(
        self, model: pm.Model, rv: TensorVariable, is_free: bool, partners: Collection
    ) -> None:
        parts = free_parts_of(model, rv)
        self._partners = {model.rvs_to_values[v] for v in model.free_RVs if whole_of(v) in partners}
        """The start is conditional on these values, but they are drawn together with this SDE."""
        self.name, self._is_free = rv.name, is_free or bool(parts)
        self._timeline, self._rows = rv.owner.op.timeline, rv.owner.op.rows
        _, self._n_modes, self._n = parameters_of(rv).b.type.shape
        self._triples = as_plain(model.replace_rvs_by_values(parameters_of(rv).as_triples()))
        noise = model.replace_rvs_by_values([parameters_of(rv).D, parameters_of(rv).init_cov])
        self._in_noise = set(ancestors(noise))
        averaged = True in parts
        self._coupling = averaged * coupling_for(self._rows.times)
        self._seen = np.ones((self._timeline.n_nodes, self._n * (1 + averaged)), bool)
        """This marks the entries of the state at the nodes that are variables of the model."""
        self._seen[~np.isin(np.arange(len(self._seen)), self._timeline.rank + 1), self._n :] = False

    def _of_state(self, triples: list[np.ndarray]) -> list[np.ndarray]:
        """Extend the coefficients and initial moments of y to the state with any means."""
        if not self._coupling:
            return triples
        return [
            with_means(own, self._n, 0.0, c)
            for own, c in zip(triples, (self._coupling, 0.0), strict=True)
        ]

    def _at(self, neighbours: Neighbours, point: Point) -> list[np.ndarray]:
        """Return the coefficients and the initial moments of y at a point."""
        known = values_at(neighbours.variables, point)
        return [np.array(value_of(t, known), np.float64, order="C") for t in self._triples]

    def _singularity(self, neighbours: Neighbours, point: Point) -> tuple[int, int] | None:
        """Return a mode and one of the user's rows at which y has no density, or None."""
        times, n = self._rows.times, self._seen.shape[1]
        channels = np.zeros((1, len(times) * n, LOADING + n))
        channels[0, :, LOADING:] = np.tile(np.eye(n), (len(times), 1))
        channels[0, ~self._seen.ravel(), VARIANCE] = np.inf
        sites = Sites(n * np.arange(len(times) + 1), channels, np.zeros((0, self._n_modes)))
        coefficients, initial = self._of_state(self._at(neighbours, point))
        coefficients = coefficients.reshape(-1, initial.shape[1])
        dynamics = prepare_dynamics(size_of(n), self._n_modes, coefficients, initial)
        rows = self._rows._replace(coupling=self._coupling)
        for mode in range(self._n_modes):
            if (singular := singular_rows(dynamics, rows, sites, self._seen, mode)).any():
                return mode, self._timeline.order[first_row(singular)]
        return None

    def require_density(self, cause: Cause, neighbours: Neighbours, point: Point) -> None:
        """Refuse the SDE if it has no density at `point` nor at any of some points near it.

        A singularity at `point` alone, as that of a `Q` which starts at zero, is allowed.
        """
        if (found := self._singularity(neighbours, point)) is None:
            return
        nearby = neighbours.scattered(point, np.random.default_rng(0))
        if all(self._singularity(neighbours, other) for other in nearby):
            raise cause.error(self.name, *found)

    def _drawn(self, slots: np.ndarray, triples: list[np.ndarray]) -> np.ndarray:
        """Return a draw of the state along a stored path, always from the same noise."""
        n, noise = self._n, np.random.default_rng(0).standard_normal(self._seen.shape)
        states = simulate_states(
            size_of(n), *of_state(self._rows), slots, *triples, noise[:, :n].copy()
        )
        if not self._coupling:
            return states
        noise = np.random.default_rng(1).standard_normal(noise.shape)
        known = np.hstack([states, np.nan * states])
        law = np.array([self._coupling]), *self._of_state(triples)
        means = simulate_between(size_of(2 * n), *of_state(self._rows), slots, *law, known, noise)[
            :, n:
        ]
        return np.hstack([states, means])

    def _rules_out(self, triples: list[np.ndarray], others: list[np.ndarray]) -> bool:
        """Tell whether, in some mode, a y drawn under `triples` is impossible under `others`."""
        n_series, leading = (
            self._timeline.n_series,
            (size_of(self._seen.shape[1]), *of_state(self._rows)),
        )
        entries = np.array([self._coupling]), self._seen
        for mode in range(self._n_modes):
            slots = constant_slots(n_series, mode, n_series + 1)
            try:
                pair = [self._drawn(slots, own) for own in (triples, others)]
            except ValueError:  # They are no parameters of an SDE.
                return False
            if not np.abs(pair).max() < 1e100:
                continue
            own, other, crossed = (
                states_log_density(*leading, slots, *entries, *self._of_state(law), states)[0]
                for law, states in [(triples, pair[0]), (others, pair[1]), (others, pair[0])]
            )
            if np.isfinite(own + other) and crossed == -np.inf:
                return True
        return False

    def _covariances(self, neighbours: Neighbours, point: Point) -> np.ndarray:
        """Return every `D` and `init_cov` at a point, as one stack of matrices."""
        n, triples = self._n, self._at(neighbours, point)
        return np.concatenate([own[..., -n * n :].reshape(-1, n, n) for own in triples])

    def _changes_rank(self, neighbours: Neighbours, point: Point, name: str, other: Point) -> bool:
        """Tell whether a covariance changes its rank as one variable moves between two points.

        A variance that merely fades until it is lost in rounding does not count. Bisection finds
        the last value with the original rank, where such fading would show.
        """
        here = self._covariances(neighbours, point)
        rank, near, far = _lost_directions(here), point[name], other[name]
        there = self._covariances(neighbours, other)
        if not np.isfinite(there).all() or np.array_equal(_lost_directions(there), rank):
            return False
        last = here
        for _ in range(_BISECTIONS if np.asarray(near).dtype.kind == "f" else 0):
            covs = self._covariances(neighbours, {**point, name: (middle := (near + far) / 2)})
            if np.array_equal(_lost_directions(covs), rank):
                near, last = middle, covs
            else:
                far = middle
        before, after = (np.einsum("nii->ni", covs) for covs in (here, last))
        fades = (after < _FADED * before).any() or (_lost_directions(last, 1e-9) > rank).any()
        return not fades

    def _trials(self, neighbours: Neighbours, point: Point, variable: Variable) -> Iterator[Point]:
        """Yield points that differ in one variable: near ones, and far ones that change a rank."""
        yield from neighbours.alternatives(point, variable)
        for other in neighbours.distant(point, variable) if variable in self._in_noise else ():
            try:
                changes = self._changes_rank(neighbours, point, variable.name, other)
            except Exception:  # The model need not hold all over the prior.
                continue
            if changes:
                yield other

    def require_steady_support(
        self, neighbours: Neighbours, point: Point, collapsed: Collection[str] = ()
    ) -> None:
        """Require that no variable but the `collapsed` ones changes which y are possible.

        This is tried at other values of one variable at a time, not proved.
        """
        inputs = set(ancestors(self._triples)) - self._partners if self._is_free else ()
        for variable in (
            v for v in neighbours.variables if v in inputs and v.name not in collapsed
        ):
            here = self._at(neighbours, point)
            for other in self._trials(neighbours, point, variable):
                there = self._at(neighbours, other)
                if self._rules_out(here, there) or self._rules_out(there, here):
                    raise ValueError(
                        f"{variable.name} is moved with {self.name} held fixed, but decides which "
                        f"values {self.name} can take, since `D` or `init_cov` is or can become "
                        "singular. It would be stuck or biased. Keep both positive definite, or "
                        f"have {self.name} integrated out. That takes the steps that pm.sample() "
                        f"assigns, a likelihood of {self.name} by row, and a parameter that acts "
                        "on one process and, if continuous, has a gradient."
                    )


def find_sdes(model: pm.Model) -> dict[TensorVariable, SDEPrior]:
    """Map each linear `SwitchingSDE` of a model to the `SDEPrior` that tests it."""
    free = {whole_of(rv) for rv in model.free_RVs}
    sdes = [rv for rv in map(whole_of, model.basic_RVs) if type(rv.owner.op) is SwitchingSDERV]
    partners = {d.rv: d.partners for process in find_processes(model) for d in process.diffusions}
    return {rv: SDEPrior(model, rv, rv in free, partners.get(rv, ())) for rv in dict.fromkeys(sdes)}
