"""This module renumbers parameters that have no mode axis, as when each mode has its own variable.

The *role* of an entry is the set of cells that move when it is nudged: among the rates, the
dynamics by mode, and the other terms with z held in each mode. Renumbering the modes turns one role
into another, and so says which entries trade places. The result only shapes a proposal, so a wrong
match costs time but cannot bias an estimate.
"""

import collections
from collections.abc import Sequence

import numpy as np

from pymc_ssde.posterior.evidence.parameter_space import ParameterSpace
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import field_at_rows, rates_of
from pymc_ssde.reading.terms import ProcessTerms
from pymc_ssde.symbolic.evaluation import value_of

_MAX_ENTRIES = 16  # of one variable; a longer one is taken to run over something else

Role = frozenset[tuple[int, tuple[int, ...], int]]  # the tensor, the modes, and the cell within


class Roles:
    """Finds the roles of the entries of all parameters but those named in `skipped`."""

    def __init__(
        self, fit: Fit, terms: ProcessTerms, space: ParameterSpace, skipped: Sequence[str]
    ) -> None:
        process, self._terms = fit.process, terms
        by_mode = [t for d in process.diffusions for t in d.parameters]
        by_mode = [t for t in by_mode if t.type.shape[1] == process.n_modes]
        by_mode += [field_at_rows(fit)[0]] if process.hybrid else []
        self._rates, *self._by_mode = fit.model.replace_rvs_by_values([rates_of(fit), *by_mode])
        self._entries: dict[Role, list[int]] = collections.defaultdict(list)
        base = self._cells(fit.examples)
        for own in space.parameters:
            if own.name in skipped or own.is_discrete or own.size > _MAX_ENTRIES:
                continue
            for entry in range(own.size):
                nudged = np.array(fit.examples[own.value])
                nudged.flat[entry] = nudged.flat[entry] * (1 - 1e-4) or 1e-4
                pairs = enumerate(
                    zip(self._cells(fit.examples | {own.value: nudged}), base, strict=True)
                )
                role = frozenset(
                    (number, tuple(cell[:-1]), cell[-1])
                    for number, (new, old) in pairs
                    for cell in np.argwhere(~np.isclose(new, old, 0, 0, True).all(axis=0)).tolist()
                )
                self._entries[role].append(space.spans[own.name].start + entry)

    def _cells(self, point: dict) -> list[np.ndarray]:
        """Return the tensors at a point, each with the axes (rows, one or two modes, cells)."""
        terms, modes = self._terms, range(self._terms.process.n_modes)
        found = [value_of(tensor, dict(point)) for tensor in self._by_mode]
        for term in terms.related:
            for tensor in term.parameters or term.logps:
                own = [np.ravel(value_of(tensor, point | terms.in_mode(mode))) for mode in modes]
                found.append(np.transpose(own))
        found = [own.reshape(*own.shape[:2], int(np.prod(own.shape[2:]))) for own in found]
        return [value_of(self._rates, dict(point))[..., None], *found]

    def renumber(self, entries: np.ndarray, order: Sequence[int]) -> None:
        """Write into `entries` the one whose role each takes over, if mode `order[k]` becomes k."""
        for role, own in self._entries.items():
            old = frozenset((t, tuple(order[k] for k in modes), cell) for t, modes, cell in role)
            if len(sources := self._entries.get(old, [])) == len(own):
                entries[own] = sources
