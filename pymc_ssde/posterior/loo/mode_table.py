"""This module tabulates the log-density, in each mode, of the points that depend on z alone."""

import numpy as np
from pymc.logprob.utils import ParameterValueError

from pymc_ssde.kernels.linalg.arrays import VALUE, VARIANCE, SwitchingSystem
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.trace.evaluation import Expressions
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, Term

_DECISIVE = 30.0  # nats between two modes, beyond which no run visits the poorer one


class ModeTable:
    """Holds the `logs` (points, K) of such points at the draw that was last tabulated.

    The normal points come first. They are made of the `channels`, whose values and variances by
    mode are in `normal`. `starts` has the first of those channels for each point, and `point_of`
    the point for each. `spans` gives the points of each other term. `rows` has the node of every
    point, and `wanted` marks those nodes.
    """

    def __init__(self, fit: Fit, channels: Channels) -> None:
        self._fit, self._terms, self._gaussian = fit, channels.terms, channels.gaussian
        terms, by_term = channels.terms, channels.gaussian.channels
        chosen = [term for term in terms.of_kind(Kind.BY_ROW) if not terms.uses_states(term)]
        self._by_row = {term: Expressions(fit, term.logps) for term in chosen}
        normal = [own for term, own in by_term.items() if not terms.uses_states(term)]
        self.channels = np.sort(np.concatenate([np.zeros(0, np.int64), *normal]))
        opens = channels.gaussian.indices.kinds[self.channels] <= 0
        self.starts, self.point_of = np.flatnonzero(opens), np.cumsum(opens) - 1
        rows = [channels.rows[self.channels[opens]], *(np.asarray(t.rows).ravel() for t in chosen)]
        self.rows, ends = np.concatenate(rows), np.cumsum([len(own) for own in rows])
        self.spans = dict(zip(chosen, map(slice, ends, ends[1:]), strict=True))
        self.wanted = np.bincount(self.rows, minlength=fit.process.timeline.n_nodes) > 0

    def _in_each_mode(self, logps: Expressions, index: int) -> np.ndarray:
        """Return the entries (points, K) of some tensors at one draw, with z held in each mode."""
        given = map(self._terms.in_mode, range(self._fit.process.n_modes))
        columns = [np.concatenate([np.ravel(own) for own in logps.at(index, z)]) for z in given]
        return np.stack(columns, axis=-1)

    def tabulate(self, index: int, system: SwitchingSystem) -> SwitchingSystem:
        """Return a draw's system with these points as a table by mode, in place of channels."""
        n_modes, channels = self._fit.process.n_modes, system.sites.channels.copy()
        values, variances = (channels[:, self.channels, at].T for at in (VALUE, VARIANCE))
        logps = -0.5 * (values**2 / variances + np.log(2 * np.pi * variances))
        normal, self.normal = np.zeros((len(self.starts), n_modes)), (values, variances)
        np.add.at(normal, self.point_of, logps)
        others = [self._in_each_mode(own, index) for own in self._by_row.values()]
        self.logs = np.concatenate([normal, *others])
        self.logs[np.isnan(self.logs)] = -np.inf
        totals = np.zeros((len(self.wanted), n_modes))
        np.add.at(totals, self.rows, self.logs)
        channels[:, self.channels, VARIANCE] = np.inf
        totals -= totals.max(axis=1, keepdims=True)
        return system._replace(sites=system.sites._replace(channels=channels, mode_terms=totals))

    def is_decisive(self) -> bool:
        """Tell whether an observation in the table all but rules out a mode, at the first draw."""
        self.tabulate(0, self._gaussian.at(0))
        observed = [span for term, span in self.spans.items() if term.observed is not None]
        tables = [self.logs[span] for span in (slice(len(self.starts)), *observed)]
        return any(np.ptp(table, axis=-1).max(initial=0.0) > _DECISIVE for table in tables)

    def rule_out(self, others: list[Term]) -> bool:
        """Tell whether an observation of some other terms is impossible if z stays in some mode."""
        observed = [Expressions(self._fit, t.logps[-1:]) for t in others if t.observed is not None]
        try:
            return any(np.isneginf(self._in_each_mode(logp, 0)).any() for logp in observed)
        except ParameterValueError:
            return True
