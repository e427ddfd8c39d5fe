"""The moves on one process at fixed parameters, and their tuning."""

import numpy as np

from pymc_ssde.kernels.assembly import without_state
from pymc_ssde.kernels.blocks import propose_blocks, splice
from pymc_ssde.kernels.paths import modes_at_rows
from pymc_ssde.kernels.proposals import WHOLE_SERIES
from pymc_ssde.kernels.skeleton import skeleton_move
from pymc_ssde.kernels.states import state_moments
from pymc_ssde.kernels.structures import Dynamics, Path, System, count_jumps
from pymc_ssde.kernels.windows import ACCEPTED, OUT_OF_ROOM, PROPOSED, window_sweeps
from pymc_ssde.steps.process_view import Draft, ProcessView
from pymc_ssde.steps.reading.routes import Reading, Route
from pymc_ssde.steps.starting import (
    is_singular,
    lenient,
    path_from_prior,
    require_density,
    require_finite,
)

_STARTING_SWEEPS = 12
_CANDIDATES_PER_GAP = 0.5
_ODD_WIDTHS = 0.25
_BLOCK_PASSES = 3
_UNPINNED_SHARE = 0.1
_BLOCK_ACCEPTANCE = 0.6  # what the widest blocks are tuned to
_MAX_TRIES_PER_BLOCK = 24
_MAX_JUDGED_BLOCKS = 16  # per pass, where each needs its own evaluation of the whole model


def _can_pin(dynamics: Dynamics) -> bool:
    """Whether y has a density at the end of a block: noise reaches all directions or none."""
    n = len(dynamics.size)
    A, D = (
        dynamics.coefficients[:, at].reshape(-1, n, n) for at in (slice(n * n), slice(-n * n, None))
    )
    A = A / np.maximum(np.abs(A).max(axis=(1, 2), keepdims=True), 1e-300)
    reached = D
    for _ in range(n - 1):
        reached = D + A @ reached @ A.mT
    noisy = reached[reached.any(axis=(1, 2))]
    return len(noisy) > 0 and not is_singular(noisy).any()


class PathSampler:
    """Updates z, and y where it is not integrated out. The steps of a chain share one."""

    def __init__(self, view: ProcessView) -> None:
        self.view, rows = view, view.process.rows
        gaps = np.diff(rows.times)
        self._typical_gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
        self._longest = max(int(np.diff(rows.first).max()) - 1, 1)
        self._moves_path = view.process.is_free and view.process.n_modes > 1
        self._in_blocks = view.route is Route.APPROXIMATED or view.across_rows is not None
        self.reset()

    def reset(self) -> None:
        """Forget the chain so far."""
        self._started, self._sweeps, self._log_block_width = False, 0, np.log(16.0)
        self.view.forget_sites()
        self.clear_tallies()

    def clear_tallies(self) -> None:
        self.windows, self.blocks = np.zeros(3), np.zeros(2)

    def start(self, draft: Draft, rng: np.random.Generator, disperse: bool) -> None:
        """Prepare the first step of a chain. With `disperse`, draw it a start of its own."""
        if self._started:
            return
        view, self._started = self.view, True
        system = view.system(draft)
        require_density(view, system)
        wanders = disperse and self._moves_path and view.across_rows is None
        if wanders and count_jumps(draft.path) == 0:
            drawn = path_from_prior(lenient(system, view.max_entries), view.max_entries, rng)
            draft.path = drawn or draft.path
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
            for _ in range(10 * _STARTING_SWEEPS if self._moves_path else 0):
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
        self._sweeps += 1
        due = self._sweeps <= 60 or self._sweeps % 8 == 0
        if tune and due and self.view.route is Route.APPROXIMATED:
            self._refit(draft, weight=max(0.03, min(0.5, 20 / self._sweeps)))
        system = self.view.system(draft)
        if self._in_blocks:
            if self.view.route is Route.INTEGRATED:
                noise = rng.standard_normal(draft.states.shape)
                draft.states = self.view.draw_states(system, draft.path, noise)
            self._move_blocks(draft, system, rng, tune)
        elif self._moves_path:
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
            system, draft.path, _CANDIDATES_PER_GAP, self._typical_gap, diffuses, room, rng
        )
        self.windows[OUT_OF_ROOM] += refused

    def _visit_lengths(self, system: System, rng: np.random.Generator) -> tuple[float, float]:
        """How many gaps a visit lasts by the rates: to the briefest mode, and to a random one."""
        exits = system.law.exits[int(rng.random() * len(system.law.exits))].tolist()
        lengths = [max(2.5, 1 / max(rate * self._typical_gap, 1 / self._longest)) for rate in exits]
        return min(lengths), lengths[int(rng.random() * len(lengths))]

    def move_in_windows(self, draft: Draft, system: System, rng: np.random.Generator) -> None:
        # Windows narrower than a typical visit shift jumps and add short visits; those about as
        # wide replace whole visits. Now and then any width comes up, up to a whole series.
        narrow, wide, odd = rng.random(3).tolist()
        shortest, some = self._visit_lengths(system, rng)
        widths = np.array([max(1, round(0.7 * shortest / 4**narrow)), round(0.6 * some * 3**wide)])
        if odd < _ODD_WIDTHS:
            widths[1] = (4 * self._longest) ** (odd / _ODD_WIDTHS)
        # Narrow windows seldom gain a whole visit, unless visits are that brief.
        tries, room = np.array([3 if shortest < 4 else 1, 4]), self.view.max_entries
        draft.path, tallies = window_sweeps(system, draft.path, widths, tries, room, rng)
        self.windows += tallies.sum(0)

    def _refit(self, draft: Draft, weight: float) -> None:
        view, system = self.view, self.view.system(draft, mode_terms=False)
        means, covs = state_moments(
            system.dynamics, system.rows, system.sites, draft.path, True, True
        )

        def by_mode(states: np.ndarray) -> np.ndarray:
            assert view.likelihood is not None
            point, layers = (
                view.showing(draft.point, states=states),
                range(len(view.sites.channels)),
            )
            return np.stack([view.likelihood.in_mode(point, mode) for mode in layers])

        if np.isfinite(means).all() and np.isfinite(covs).all():
            view.sites.refit(by_mode, means, covs, weight)
            view.install_sites()

    def _plan_blocks(
        self, system: System, turn: int, pinnable: bool, rng: np.random.Generator
    ) -> tuple[int, int]:
        """The width of the blocks, and the number of window moves in each.

        The first pass serves y, with the widest blocks that are often accepted. The others serve
        z, with blocks about as wide as a visit. Whole series come up now and then, since pinning
        y can freeze a stretch that no noise reaches.
        """
        width, tries = np.exp(self._log_block_width), 2
        if not pinnable:
            width, tries = WHOLE_SERIES, int(rng.integers(_MAX_TRIES_PER_BLOCK))
        elif turn > 0:
            width = min(width, self._visit_lengths(system, rng)[1] * 4 ** rng.uniform(-0.5, 0.5))
            tries = min(2 + int(width), _MAX_TRIES_PER_BLOCK)
            if rng.random() < _UNPINNED_SHARE:
                width, tries = WHOLE_SERIES, int(rng.integers(4))
        if self.view.across_rows is not None:
            tries = int(rng.integers(tries)) + 1 if tries else 1
        return max(2, int(width + rng.random())), tries if self._moves_path else 0

    def _move_blocks(
        self, draft: Draft, system: System, rng: np.random.Generator, tune: bool
    ) -> None:
        view = self.view
        weights = view.log_weights(draft.point, draft.path, draft.states)
        pinnable = _can_pin(system.dynamics)
        for turn in range(_BLOCK_PASSES):
            width, tries = self._plan_blocks(system, turn, pinnable, rng)
            noise, room = rng.standard_normal(draft.states.shape), view.max_entries
            path, states, block_of, tally = propose_blocks(
                system,
                draft.path,
                draft.states,
                noise,
                width,
                tries,
                room or 2 * len(draft.path.times),
                rng,
            )
            proposed = view.log_weights(draft.point, path, states)
            slack = np.bincount(block_of, proposed - weights)
            accepted = slack + rng.standard_exponential(len(slack)) > 0
            self.windows += tally
            self.blocks += np.array([len(accepted), accepted.sum()])
            if tune and pinnable and turn == 0:
                change = (accepted.mean() - _BLOCK_ACCEPTANCE) * 3 / (10 + self._sweeps) ** 0.6
                limits = np.log(2), np.log(4 * self._longest)
                self._log_block_width = np.clip(self._log_block_width + change, *limits)
            if view.across_rows is not None:
                accepted = self._judge_in_turn(draft, path, block_of, accepted, rng)
            rows = accepted[block_of]
            merged = splice(view.process.rows, draft.path, path, rows)
            if self._moves_path and len(merged.times) > view.max_entries:
                self.windows[OUT_OF_ROOM] += 1
                continue
            draft.path, weights = merged, np.where(rows, proposed, weights)
            draft.states = np.where(rows[:, None], states, draft.states)

    def _judge_in_turn(
        self,
        draft: Draft,
        path: Path,
        block_of: np.ndarray,
        offered: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Accept some of the offered blocks, one by one, on the terms that tie rows together."""
        view, accepted = self.view, np.zeros(len(offered), bool)

        def log_density() -> float:
            assert view.across_rows is not None
            merged = splice(view.process.rows, draft.path, path, accepted[block_of])
            if len(merged.times) > view.max_entries:
                self.windows[OUT_OF_ROOM] += 1
                return -np.inf
            return float(view.across_rows(view.showing(draft.point, merged)).sum())

        current = log_density()
        for block in rng.permutation(len(offered))[:_MAX_JUDGED_BLOCKS]:
            if offered[block]:
                accepted[block] = True
                candidate = log_density()
                accepted[block] = candidate + rng.standard_exponential() >= current
                current = candidate if accepted[block] else current
        return accepted

    def acceptance(self) -> np.ndarray:
        """(proposed, accepted) for the windows and for the blocks since `clear_tallies`."""
        return np.array([self.windows[[PROPOSED, ACCEPTED]], self.blocks])


def path_samplers(reading: Reading) -> list[PathSampler]:
    """One sampler per process, the same for every step that is built on this reading."""
    if PathSampler not in reading.built:
        reading.built[PathSampler] = [PathSampler(ProcessView(s)) for s in reading.structures]
    return reading.built[PathSampler]
