"""One process as a step sees it: reading it from a point of the model, and writing it back."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError

from pymc_ssde.distributions.timeline import first_row
from pymc_ssde.kernels.assembly import assemble
from pymc_ssde.kernels.paths import decode, encode, modes_at_rows
from pymc_ssde.kernels.states import draw_states, recover_noise
from pymc_ssde.kernels.structures import Path, System
from pymc_ssde.steps.approximation import Approximation
from pymc_ssde.steps.likelihood import Childless, RowLikelihood
from pymc_ssde.steps.reading.flat_function import FlatFunction
from pymc_ssde.steps.reading.layout import Wired
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.routes import Route, route_of
from pymc_ssde.steps.reading.terms import Kind, Structure, Term


@dataclass
class Draft:
    """A point being updated. Its entries for the process are stale until `ProcessView.close`."""

    point: Point
    path: Path
    states: np.ndarray  # (N, n) at the sorted rows; stale too while y is integrated out


def _check_observations(structure: Structure, term: Term) -> None:
    data = np.ma.filled(structure.graph.value(term.observed), np.nan)
    bad = np.isinf(data) if term.kind is Kind.GAUSSIAN else ~np.isfinite(data)
    if not bad.any():
        return
    row = first_row(np.atleast_1d(bad))
    if term.missing is not None:
        row = np.nonzero(~structure.graph.value(term.missing))[0][row]
    elif term.name.endswith("_observed") and term.rows is not None:
        row = structure.process.timeline.order[term.rows[row]]
    raise ValueError(
        f"`observed` of {term.name.removesuffix('_observed')} is {data[bad].flat[0]} in row {row}. "
        "Mark a missing value with NaN in a NumPy, pandas or xarray object passed to `observed`."
    )


class ProcessView:
    """Everything compiled for one process. Only the approximate sites change along a chain."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.process = structure, structure.process
        self.route = route = route_of(structure)
        self.moves_path = self.process.is_free and self.process.n_modes > 1
        for term in structure.terms:
            if term.observed is not None and term.kind is not Kind.UNRELATED:
                _check_observations(structure, term)
        by_row = structure.of_kind(Kind.BY_ROW)
        self.approximated = [
            t for t in by_row if route is Route.APPROXIMATED and structure.uses_states(t)
        ]
        tabulated = [t for t in by_row if structure.uses_path(t) and t not in self.approximated]
        across = [t for t in structure.of_kind(Kind.ACROSS_ROWS) if structure.uses_path(t)]
        self.across_terms = across
        childless = [term for term in structure.terms if term.ends_in_free]
        self.likelihood = RowLikelihood(structure, self.approximated) if self.approximated else None
        self.tabulated = RowLikelihood(structure, tabulated) if tabulated else None
        self._childless = Childless(structure, childless) if childless else None
        logps = [pt.add(*(logp.sum() for logp in term.logps), 0.0) for term in across]
        self.across_rows = FlatFunction(structure.graph, logps) if across else None
        self._layers = 0
        if self.approximated:
            self._layers = self.process.n_modes if structure.uses_path(*self.approximated) else 1
        self.wired = Wired(structure, route is not Route.INTEGRATED, self._layers)
        self.layout = self.wired.held_layout if route is Route.HELD else self.wired.layout
        self._needs_modes = structure.uses_path(*by_row, *across, *childless)
        self._needs_slots = structure.path in structure.needs(*structure.terms)
        self._no_mode_terms = np.zeros((0, self.process.n_modes))
        self.max_entries = 0
        if structure.path is not None:
            self.max_entries = structure.graph.shape(structure.path)[0] - 1
        self._stored: tuple[np.ndarray | None, Path | None] = (None, None)
        self.compiled: dict[tuple, Any] = {}
        """The functions that steps have built on this view."""
        self.forget_sites()

    def forget_sites(self) -> None:
        self.sites = Approximation(self._layers, self.process.timeline.n_rows, self.process.n)
        self.install_sites()

    def install_sites(self) -> None:
        self.wired.values[self.wired.fitted] = self.sites.channels.reshape(self.wired.fitted.shape)

    @contextlib.contextmanager
    def widened_sites(self, factor: float) -> Iterator[None]:
        """For a while, make the approximate sites' spread larger by a factor."""
        fitted, self.sites = self.sites, self.sites.widened(factor)
        try:
            self.install_sites()
            yield
        finally:
            self.sites = fitted
            self.install_sites()

    def open(self, point: Point) -> Draft:
        process, structure = self.process, self.structure
        if structure.path is None:
            slots = structure.graph.value(structure.inputs[process.path])
        else:
            slots = point[structure.path.name]
        path = self._stored[1]
        if path is None or slots is not self._stored[0]:
            path = decode(np.array(slots, np.float64), process.rows, process.n_modes)
        draft = Draft(dict(point), path, np.zeros(self.wired.hidden.shape))
        if self.route is not Route.INTEGRATED or self.across_rows is not None:
            for diffusion in process.diffusions:
                states = np.zeros(diffusion.hidden.shape)
                if diffusion.free is not None:
                    states[diffusion.hidden] = point[structure.values[diffusion.free].name].ravel()
                if diffusion.observed is not None:
                    data = structure.graph.value(structure.values[diffusion.observed])
                    states[~diffusion.hidden] = np.ravel(data)
                draft.states[:, diffusion.axes] = process.timeline.to_sorted(states)
        return draft

    def showing(
        self, point: Point, path: Path | None = None, states: np.ndarray | None = None
    ) -> Point:
        """A copy of a point in which the model's other terms see this path or these states."""
        point, process = dict(point), self.process
        if path is not None and self._needs_modes:
            point[self.structure.modes.name] = modes_at_rows(path, process.rows)
        if path is not None and self._needs_slots and self.structure.path is not None:
            slots = encode(path, np.zeros((self.max_entries + 1, 2)))
            point[self.structure.path.name] = slots
        if states is not None:
            states = process.timeline.to_user(states)
            for value, diffusion in self.structure.states.items():
                own = states[:, diffusion.axes]
                own = own if diffusion.observed is None else own[diffusion.hidden]
                point[value.name] = own.reshape(point[value.name].shape).astype(value.dtype)
        return point

    def hold_states(self, draft: Draft) -> None:
        self.wired.values[self.wired.held] = draft.states[self.wired.hidden]

    def system(self, draft: Draft, mode_terms: bool = True) -> System:
        """The process and its sites at the draft's parameters."""
        if self.route is Route.HELD:
            self.hold_states(draft)
        table = self._mode_terms(draft) if mode_terms else self._no_mode_terms
        system, valid = assemble(self.wired.values_at(draft.point), self.layout, table)
        if not valid:
            raise SamplingError(
                f"The parameters of {self.process.name} are invalid where sampling stands: rates "
                "must be non-negative, `init_probs` must sum to 1, `D` and `init_cov` must be "
                "covariances, and observation noise must be positive. Give them priors that "
                "ensure it, or valid `initvals`. For no noise, pass `observed` to SwitchingSDE."
            )
        return system

    def _mode_terms(self, draft: Draft) -> np.ndarray:
        parts = [self.sites.mode_terms.T] if self._layers > 1 else []
        if self.tabulated is not None:
            modes = range(self.process.n_modes)
            parts.append(np.stack([self.tabulated.in_mode(draft.point, k) for k in modes], axis=1))
        return np.ascontiguousarray(sum(parts)) if parts else self._no_mode_terms

    def log_weights(self, point: Point, path: Path, states: np.ndarray) -> np.ndarray:
        """The log of true over approximate likelihood, by row."""
        if self.likelihood is None:
            return np.zeros(len(states))
        modes = modes_at_rows(path, self.process.rows)
        true = self.likelihood(self.showing(point, path, states))
        return true - self.sites.log_density(states, modes)

    def draw_states(self, system: System, path: Path, noise: np.ndarray) -> np.ndarray:
        return draw_states(system.dynamics, system.rows, system.sites, path, noise)

    def noise_behind(self, draft: Draft, rng: np.random.Generator) -> np.ndarray:
        """Standard normal noise that `draw_states` turns into the draft's states."""
        noise = rng.standard_normal(draft.states.shape)
        system = self.system(draft, mode_terms=False)
        recover_noise(system.dynamics, system.rows, system.sites, draft.path, draft.states, noise)
        return noise

    def carried(self, draft: Draft, point: Point, noise: np.ndarray) -> Draft:
        """The draft at other parameters, with the states that the same noise gives there."""
        moved = Draft(point, draft.path, draft.states)
        moved.states = self.draw_states(self.system(moved, mode_terms=False), draft.path, noise)
        return moved

    def close(self, draft: Draft, rng: np.random.Generator, system: System | None = None) -> Point:
        """The finished point, with all that the moves integrated out drawn afresh."""
        if self.route is Route.INTEGRATED and self.structure.states:
            system = system or self.system(draft, mode_terms=False)
            draft.states = self.draw_states(
                system, draft.path, rng.standard_normal(draft.states.shape)
            )
        states = None if self.route is Route.HELD else draft.states
        point = self.showing(draft.point, draft.path if self._childless else None, states)
        if self.structure.path is not None:
            slots = encode(draft.path, rng.random((self.max_entries + 1, 2)))
            point[self.structure.path.name], self._stored = slots, (slots, draft.path)
        if self._childless is not None:
            self._childless.redraw(point, rng)
        point.pop(self.structure.modes.name, None)
        return point
