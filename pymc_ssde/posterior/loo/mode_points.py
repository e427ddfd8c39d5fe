"""This module leaves out the points whose density depends on z but not on y.

The *cavity distribution* of a row is the distribution of its mode given the data of all other rows.
Multiplied by the likelihood of the row's other points, and normalised, it gives weights wₖ for the
modes, and then

    p(point | other data) = Σₖ wₖ p(point | z = k).

Without an SDE, the forward-backward algorithm gives the cavity distribution exactly. With one, it
comes from importance samples of z near the row. A known time of entry into a mode also constrains
the gap before its row. The *unbound* cavity distribution leaves that constraint out too.
"""

import numpy as np
from pymc.logprob.utils import ParameterValueError

from pymc_ssde.distributions.observed_modes import ObservedModesRV
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.hmm.mode_filters import exact_cavity, leave_points_out
from pymc_ssde.kernels.linalg.arrays import VALUE, VARIANCE, Path, SwitchingSystem
from pymc_ssde.kernels.loo.leave_one_out import LeftOut
from pymc_ssde.kernels.loo.mode_cavities import sampled_cavity
from pymc_ssde.posterior.loo.channels import Channels
from pymc_ssde.posterior.loo.exposure_points import ExposurePoints, Outcome
from pymc_ssde.posterior.loo.overlap_points import OverlapPoints
from pymc_ssde.posterior.trace.evaluation import Expressions
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.terms import Kind, Term

_DECISIVE = 30.0  # nats between two modes, beyond which no run visits the poorer one
_UNTIE = 1e-11  # az.loo fails on equal values, which exact sums give if no parameter matters
_ROWS_PER_WINDOW = 4  # So many rows share the importance samples of a point of y.


class ModePoints:
    """Tabulates the log-density of such points in each mode, and leaves each of them out.

    `observed` lists the terms of the observed variables that are not normal. Normal ones keep their
    channels, and `leaves_points` says whether any channels hold data that depend on y. `wanted`
    marks the rows that have such points, and `per_mode` is the number of importance samples for
    each mode.
    """

    def __init__(self, fit: Fit, channels: Channels, n_rivals: int) -> None:
        terms, process = channels.terms, fit.process
        self._fit, self._terms = fit, terms
        across, by_exposure = terms.of_kind(Kind.ACROSS_ROWS), terms.of_kind(Kind.BY_EXPOSURE)
        self._movable = process.is_free and process.n_modes > 1
        if across or process.diffusions or not (self._movable and n_rivals):
            across, by_exposure = across + by_exposure, []
        self._exposed: ExposurePoints | None = None
        self._overlapping = by_exposure if process.timeline.overlaps else []
        if self._overlapping:
            self._exposed = OverlapPoints(fit, terms, by_exposure, n_rivals)
        elif by_exposure:
            self._exposed = ExposurePoints(
                fit, terms, by_exposure, -(-n_rivals // _ROWS_PER_WINDOW)
            )
        self.n_rivals = n_rivals if self._movable and not across else 0
        self.per_mode = -(-self.n_rivals // (_ROWS_PER_WINDOW * process.n_modes))
        self._by_row = {t: Expressions(fit, t.logps) for t in terms.of_kind(Kind.BY_ROW)}
        # PyMC lists the density of a variable's observed part after that of its missing part.
        self._across = {t: Expressions(fit, t.logps[-1:]) for t in across if t.observed is not None}
        self.observed = [
            t for t in (*self._by_row, *by_exposure, *self._across) if t.observed is not None
        ]
        normal = {t: c for t, c in channels.gaussian.channels.items() if not terms.uses_states(t)}
        self.leaves_points = any(observed.term not in normal for observed in channels.observed)
        self._channels = np.sort(np.concatenate([np.zeros(0, np.int64), *normal.values()]))
        opens = channels.gaussian.indices.kinds[self._channels] <= 0
        self._starts, self._point_of = np.flatnonzero(opens), np.cumsum(opens) - 1
        rows = [
            channels.rows[self._channels[opens]],
            *(np.asarray(t.rows).ravel() for t in self._by_row),
        ]
        self._rows, self._ends = np.concatenate(rows), np.cumsum([len(own) for own in rows])
        self._shapes: dict[Term, tuple[int, ...]] = {}
        self.wanted = np.bincount(self._rows, minlength=process.timeline.n_nodes) > 0

    def _in_each_mode(self, logps: Expressions, index: int) -> list[np.ndarray]:
        """Return each tensor at one draw, with z held in each mode along a new last axis."""
        given = map(self._terms.in_mode, range(self._fit.process.n_modes))
        tables = zip(*(logps.at(index, modes) for modes in given), strict=True)
        return [np.stack(table, axis=-1) for table in tables]

    def tabulate(self, index: int, system: SwitchingSystem) -> SwitchingSystem:
        """Return a draw's system with these points as a table by mode, in place of channels."""
        n_modes, channels = self._fit.process.n_modes, system.sites.channels.copy()
        values, variances = (channels[:, self._channels, at].T for at in (VALUE, VARIANCE))
        logps = -0.5 * (values**2 / variances + np.log(2 * np.pi * variances))
        normal = np.zeros((len(self._starts), n_modes))
        np.add.at(normal, self._point_of, logps)
        parts, self._normal = [normal], (values, variances)
        for term, expressions in self._by_row.items():
            tables = self._in_each_mode(expressions, index)
            parts += [table.reshape(-1, n_modes) for table in tables]
            self._shapes[term] = tables[-1].shape[:-1]
        self._table = np.concatenate(parts)
        self._table[np.isnan(self._table)] = -np.inf
        totals = np.zeros((len(self.wanted), n_modes))
        np.add.at(totals, self._rows, self._table)
        channels[:, self._channels, VARIANCE] = np.inf
        totals -= totals.max(axis=1, keepdims=True)
        return system._replace(sites=system.sites._replace(channels=channels, mode_terms=totals))

    def _cavity(
        self, system: SwitchingSystem, path: Path, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each mode's log-weight at each row, given the data of all other rows.

        The first result includes any known time of entry at the row, and the second does not.
        """
        process, totals = self._fit.process, system.sites.mode_terms
        if self.n_rivals == 0 or not len(self._rows):
            stored = modes_at_rows(path, process.rows)[:, None] == np.arange(process.n_modes)
            return (np.where(stored, 0.0, -np.inf),) * 2
        if not process.diffusions:
            return exact_cavity(system.law, system.rows, totals)
        plain = system._replace(sites=system.sites._replace(mode_terms=totals[:0]))
        return sampled_cavity(plain, path, totals, self.wanted, self.per_mode, rng)

    def _bound(self, cavity: np.ndarray, unbound: np.ndarray) -> np.ndarray:
        """Return the table, with a known mode's constraint on its gap counted in that point."""
        table = self._table.copy()
        for term, low, high in zip(self._by_row, self._ends, self._ends[1:], strict=False):
            if isinstance(term.op, ObservedModesRV):
                whole, part = (own[self._rows[low:high]] for own in (cavity, unbound))
                table[low:high] += whole - np.where(part > -np.inf, part, 0.0)
        return table

    def leave_out(
        self,
        index: int,
        system: SwitchingSystem,
        path: Path,
        left_out: LeftOut,
        rng: np.random.Generator,
        cavities: np.ndarray | None = None,
    ) -> dict[Term, Outcome]:
        """Return the outcome of each term that is not normal, for the draw last tabulated.

        The results for the normal points are written into `left_out`. The two `cavities` are
        computed here unless they are given.
        """
        outcomes: dict[Term, Outcome] = {}
        if self._exposed is None:
            cavity, unbound = self._cavity(system, path, rng) if cavities is None else cavities
        else:
            outcomes, cavity, unbound = self._exposed.leave_out(index, system, path, rng)
        densities, modes = leave_points_out(unbound, self._rows, self._bound(cavity, unbound), rng)
        if self.n_rivals and not self._fit.process.diffusions:
            densities -= _UNTIE * (1 + np.abs(densities)) * rng.random(len(densities))
        own = modes[self._point_of]
        values, variances = (a[np.arange(len(a)), own % a.shape[1]] for a in self._normal)
        left_out.densities[self._channels[self._starts]] = densities[: len(self._starts)]
        left_out.errors[self._channels] = variances**0.5 * rng.standard_normal(len(own)) - values
        left_out.modes[self._channels] = own
        for term, end in zip(self._by_row, self._ends[1:], strict=True):
            if term.observed is not None:
                shape = self._shapes[term]
                span = slice(end - int(np.prod(shape)), end)
                outcomes[term] = Outcome(densities[span].reshape(shape), modes[span].reshape(shape))
        given = self._terms.along(path)
        for term, logp in self._across.items():
            outcomes[term] = Outcome(logp.at(index, given)[0], None)
        if index == 0 and self._movable and (self.n_rivals == 0 or self._overlapping):
            self._require_doubt()
        return outcomes

    def _require_doubt(self) -> None:
        """Refuse data that all but determine their own mode while the whole path is held fixed.

        Importance sampling would then miss the other modes, which no draw visits. So might the
        candidates for exposures that overlap.
        """
        tables = np.split(self._table, self._ends[:-1])
        tables = tables[:1] + [
            table for t, table in zip(self._by_row, tables[1:], strict=True) if t in self.observed
        ]
        contrast = max(float(np.ptp(table, axis=-1).max(initial=0.0)) for table in tables)
        try:
            lasting = [t for t in self._overlapping if t.observed is not None]
            for logp in [
                *self._across.values(),
                *(Expressions(self._fit, t.logps) for t in lasting),
            ]:
                contrast = np.inf if np.isneginf(self._in_each_mode(logp, 0)[0]).any() else contrast
        except ParameterValueError:
            contrast = np.inf
        message = (
            f"Some observations rule out modes of {self._fit.process.name}, or nearly so, which "
            "leave-one-out would have to try. It cannot if exposures overlap, or if the whole path "
            "is held fixed: `n_rivals` is 0, or a term uses z at several rows, or its occupancy "
            "beside an SDE. Use `n_rivals` above 0, and one row in each entry, or score held-out "
            "rows with ssde.filter_forward."
        )
        if contrast > _DECISIVE:
            raise ValueError(message)
