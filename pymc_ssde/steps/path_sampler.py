"""The moves on one process at fixed parameters, and their tuning."""

import functools
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.kernels.assembly import without_state
from pymc_ssde.kernels.paths import modes_at_rows
from pymc_ssde.kernels.skeleton import skeleton_move
from pymc_ssde.kernels.states import state_moments
from pymc_ssde.kernels.structures import Path, System, count_jumps
from pymc_ssde.kernels.windows import ACCEPTED, OUT_OF_ROOM, PROPOSED, window_sweeps
from pymc_ssde.steps.block_sampler import BlockSampler
from pymc_ssde.steps.process_view import Draft, ProcessView
from pymc_ssde.steps.reading.routes import Reading, Route
from pymc_ssde.steps.spacing import Spacing
from pymc_ssde.steps.starting import (
    lenient,
    path_from_prior,
    require_density,
    require_finite,
)

WARY_SWEEPS = 40
"""For so many sweeps, no approximate site pulls past the peak of its own row's likelihood."""

_STARTING_SWEEPS = 12
_MAX_FIRST_FITS = 100
_CANDIDATES_PER_GAP = 0.5
_ODD_WIDTHS = 0.25


class PathSampler:
    """Updates z, and y where it is not integrated out. The steps of a chain share one."""

    def __init__(self, view: ProcessView) -> None:
        self.view, self._spacing = view, Spacing(view.process.rows)
        self.windows, self._blocks = np.zeros(3), np.zeros(2)
        self._in_blocks = view.route is Route.APPROXIMATED or view.across_rows is not None
        self.reset()

    def reset(self) -> None:
        """Forget the chain so far."""
        self.started, self.sweeps_done = False, 0
        self._block_sampler = BlockSampler(self.view, self._spacing, self.windows, self._blocks)
        self.view.forget_sites()
        self.collapsed: set[Variable] = set()
        """The variables that the chain's steps have moved without holding y fixed."""
        self._report: dict[str, Any] | None = None
        self._jumps, self._moved_before_report = 0, False
        self.clear_tallies()

    def clear_tallies(self) -> None:
        self.windows[:], self._blocks[:] = 0, 0

    def start(self, draft: Draft, rng: np.random.Generator, disperse: bool) -> None:
        """Prepare the first step of a chain. With `disperse`, draw it a start of its own."""
        if self.started:
            return
        view, self.started = self.view, True
        system = view.system(draft)
        require_density(view, system)
        wanders = disperse and view.moves_path and view.across_rows is None
        if wanders and count_jumps(draft.path) == 0:
            drawn = path_from_prior(lenient(system, view.max_entries), view.max_entries, rng)
            draft.path = drawn or draft.path
        for _ in range(_MAX_FIRST_FITS if view.route is Route.APPROXIMATED else 0):
            if self._refit(draft, weight=1.0):
                break
        for _ in range(_STARTING_SWEEPS):
            if view.route is Route.APPROXIMATED:
                self._refit(draft, weight=0.7)
                system = view.system(draft)
            if wanders:
                self._move_path(draft, lenient(system, view.max_entries), rng)
        states = view.draw_states(system, draft.path, rng.standard_normal(draft.states.shape))
        require_finite(
            view,
            states,
            "the state overflows. An unstable `A` grows too much over the gap before that row: "
            "start `A` elsewhere with `initvals`, or split the series there.",
        )
        if disperse and view.route is not Route.HELD:
            possible = np.isfinite(view.log_weights(draft.point, draft.path, states)).all()
            draft.states = states if possible else draft.states
        impossible = (
            "the likelihood is zero. Check that its parameters are valid there (y can be negative, "
            "so a rate or a scale needs a link such as exp), and that the observation is possible "
            "in some mode that the rates let the process reach. Or supply `initvals`."
        )
        require_finite(view, view.log_weights(draft.point, draft.path, draft.states), impossible)
        if len(table := system.sites.mode_terms):
            for _ in range(10 * _STARTING_SWEEPS if view.moves_path else 0):
                if np.isfinite(self._at_path(table, draft.path)).all():
                    break
                self._move_path(draft, lenient(system, view.max_entries), rng)
            require_finite(view, self._at_path(table, draft.path), impossible)
        self.clear_tallies()

    def _at_path(self, table: np.ndarray, path: Path) -> np.ndarray:
        return table[np.arange(len(table)), modes_at_rows(path, self.view.process.rows)]

    def sweep(
        self, draft: Draft, rng: np.random.Generator, tune: bool, skeleton: bool = True
    ) -> System:
        """Update the draft, and return the system that its parameters give."""
        self.sweeps_done += 1
        due = self.sweeps_done <= 60 or self.sweeps_done % 8 == 0
        if tune and due and self.view.route is Route.APPROXIMATED:
            self._refit(draft, weight=max(0.03, min(0.5, 20 / self.sweeps_done)))
        system = self.view.system(draft)
        if self._in_blocks:
            if self.view.route is Route.INTEGRATED:
                noise = rng.standard_normal(draft.states.shape)
                draft.states = self.view.draw_states(system, draft.path, noise)
            self._block_sampler.sweep(draft, system, rng, tune)
        elif self.view.moves_path:
            self._move_path(draft, system, rng, skeleton)
        return system

    def _move_path(
        self, draft: Draft, system: System, rng: np.random.Generator, skeleton: bool = True
    ) -> None:
        if not self.view.layout.diffuses:
            system = system._replace(sites=without_state(system.sites, system.dynamics.n_modes))
        if skeleton:
            self.move_on_skeleton(draft, system, rng)
        self.move_in_windows(draft, system, rng)

    def move_on_skeleton(self, draft: Draft, system: System, rng: np.random.Generator) -> None:
        diffuses, room = self.view.layout.diffuses, self.view.max_entries
        draft.path, refused = skeleton_move(
            system, draft.path, _CANDIDATES_PER_GAP, self._spacing.typical_gap, diffuses, room, rng
        )
        self.windows[OUT_OF_ROOM] += refused

    def move_in_windows(self, draft: Draft, system: System, rng: np.random.Generator) -> None:
        # Windows narrower than a typical visit shift jumps and add short visits; those about as
        # wide replace whole visits. Now and then any width comes up, up to a whole series.
        narrow, wide, odd = rng.random(3).tolist()
        shortest, some = self._spacing.visit_lengths(system.law, rng)
        widths = np.array([max(1, round(0.7 * shortest / 4**narrow)), round(0.6 * some * 3**wide)])
        if odd < _ODD_WIDTHS:
            widths[1] = (4 * self._spacing.longest) ** (odd / _ODD_WIDTHS)
        # Narrow windows seldom gain a whole visit, unless visits are that brief.
        tries, room = np.array([3 if shortest < 4 else 1, 4]), self.view.max_entries
        draft.path, tallies = window_sweeps(system, draft.path, widths, tries, room, rng)
        self.windows += tallies.sum(0)

    def _refit(self, draft: Draft, weight: float) -> bool:
        """Returns whether the sites have settled, or can get no further."""
        view, system = self.view, self.view.system(draft, mode_terms=False)
        means, covs = state_moments(
            system.dynamics, system.rows, system.sites, draft.path, True, True
        )
        if not (np.isfinite(means).all() and np.isfinite(covs).all()):
            return True

        def in_mode(mode: int, states: np.ndarray) -> np.ndarray:
            assert view.likelihood is not None
            return view.likelihood.in_mode(view.showing(draft.point, states=states), mode)

        layers = [functools.partial(in_mode, mode) for mode in range(len(view.sites.channels))]
        settled = view.sites.refit(layers, means, covs, weight, self.sweeps_done <= WARY_SWEEPS)
        view.install_sites()
        return settled

    def report(self, stats: dict[str, Any], path: Path) -> None:
        """Add this process's jumps, and its want of room, to the statistics of a draw."""
        self._report, self._jumps = stats, 0
        self._count(stats, path)

    def revise_report(self, path: Path) -> None:
        """Keep those statistics true, if the path has moved on within the same draw.

        PyMC records them once all steps have run. The chain's first draw shows their order.
        """
        self._moved_before_report |= self._report is None
        if self._report is not None and not self._moved_before_report:
            self._count(self._report, path)

    def _count(self, stats: dict[str, Any], path: Path) -> None:
        counted, self._jumps = self._jumps, count_jumps(path)
        stats["n_jumps"] += self._jumps - counted
        stats["out_of_room"] |= bool(self.windows[OUT_OF_ROOM])

    def acceptance(self) -> np.ndarray:
        """(proposed, accepted) for the windows and for the blocks since `clear_tallies`."""
        return np.array([self.windows[[PROPOSED, ACCEPTED]], self._blocks])


def path_samplers(reading: Reading) -> list[PathSampler]:
    """One sampler per process, the same for every step that is built on this reading."""
    if PathSampler not in reading.built:
        reading.built[PathSampler] = [PathSampler(ProcessView(s)) for s in reading.structures]
    return reading.built[PathSampler]
