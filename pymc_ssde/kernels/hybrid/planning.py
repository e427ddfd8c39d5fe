"""This module chooses the passes of block moves that make up one sweep for a `HybridSDE`.

Windows are about as wide as a visit to a mode, so a finer `dt` changes the cost of a sweep and not
its effect. A block holds as many of them as leave it a fair chance of acceptance, since drawing and
weighing y costs more than moving z. A block that is too wide for a fresh draw of y keeps part of
its noise. All choices depend on the parameters and on tuning, but never on z or y.
"""

import math
from typing import NamedTuple

import numpy as np

from ..ctmc.paths import jump_law
from ..jit.compilation import inner_kernel, kernel, loop
from ..jit.streams import Stream
from ..linalg.arrays import JumpLaw, SwitchingSystem
from ..moves.blocks import UNPINNED_SHARE, Scan, can_pin
from ..moves.proposals import WHOLE_SERIES
from ..moves.spacing import Spacing
from .blocks import Effort
from .linear import lacks_noise
from .scheme import Scheme

FOR_Y, FOR_WHOLE_Y, FOR_Z, FOR_WHOLE_Z = range(4)
"""These are the purposes of a pass: to move y alone or z too, in blocks or in whole series."""

_MOST_VISITS = 32  # in one block
_WINDOWS_PER_VISIT, _MOST_PER_VISIT, _MOST_PER_STEP = 4.0, 16.0, 0.75
_MOST_TRIES, _TRIES_PER_SWEEP = 3, 6  # in a window of one pass, and in those of all passes
_RENEWED = 0.3  # A block for z renews this share of the noise that one for y alone could.
_ADAPTED_SHARE = 0.9  # of the sweeps; the others can find visits that tuning has not met
# A pass for z serves y too if its blocks are narrower than those for y, but by less than this.
_WIDE_ENOUGH = 1 / 4
_PASSES_IF_SINGULAR, _MOST_WINDOWS = 4, 48.0  # The latter is for a whole series.
_EVENLY = 0.1  # the share of the added jumps that go to any mode, whatever the rates
_FLOOR, _MOST_RAISED = 0.15, 4.0  # bounds on an adapted rate, over the model's and the fitted one


class Plan(NamedTuple):
    """Holds what the model and tuning say about the sweeps. Widths count steps."""

    spacing: Spacing  # of the nodes
    per_gap: int  # the mean number of steps between two rows
    moves_path: bool
    boosts: bool  # whether the rates depend on t or y, so that a window may need higher ones
    n_axes: int  # of y itself, without its mean
    noise_nodes: np.ndarray  # the nodes at which y may lack noise
    max_entries: int
    y_width: float  # of the blocks in which a fresh y is often accepted
    y_chance: float  # that a pass for y is made although another serves as one
    whole_renewed: float  # the share of the noise's variance that a whole series can renew
    z_width: float
    n_passes: int  # for z
    gaps: np.ndarray  # (M,) the row before each node
    fitted: np.ndarray  # (0 or N, K, K) the rates at which tuning's paths jumped, by gap
    factors: np.ndarray  # (0 or N, K, K) those over the model's mean rates in tuning


class Pass(NamedTuple):
    """Describes one pass over all blocks."""

    purpose: int
    effort: Effort
    rates: JumpLaw  # from which its windows propose, or none to propose from the prior


@inner_kernel
def _adapted_rates(system: SwitchingSystem, plan: Plan, is_wanted: bool) -> JumpLaw:
    """Return the fitted rates in each step, scaled to the model's present ones, or else none."""
    (rows, law, _, _), n_modes = system, system.dynamics.n_modes
    rates = np.empty((len(plan.gaps) * is_wanted, n_modes, n_modes))
    for node in range(len(rates)):
        gap, group = plan.gaps[node], rows.rate_group[node]
        for mode in range(n_modes):
            for other in range(n_modes):
                own, most = law.rates[group, mode, other], plan.fitted[gap, mode, other]
                scaled = min(own * plan.factors[gap, mode, other], _MOST_RAISED * most)
                rates[node, mode, other] = max(scaled, _FLOOR * own)
    return jump_law(rates, law.init_probs)


@inner_kernel
def _mean_rates(law: JumpLaw) -> JumpLaw:
    """Return the law that has one group of rates, the mean of all groups."""
    n_groups, n_modes = law.exits.shape
    rates = np.empty((1, n_modes, n_modes))
    for cell in range(rates.size):
        total = 0.0
        for group in range(n_groups):
            total += law.rates.flat[group * rates.size + cell]
        rates.flat[cell] = total / n_groups
    return jump_law(rates, law.init_probs)


@inner_kernel
def _boosted(law: JumpLaw, mean: JumpLaw, duration: float, rng: np.random.Generator) -> JumpLaw:
    """Return a law's rates, raised so that a window of this duration is often offered a jump."""
    (n_groups, n_modes), rates = law.exits.shape, np.empty(law.rates.shape)
    boost = 10.0 ** (1.5 * rng.random() - 1.0) / duration
    for mode in range(n_modes):
        for other in range(n_modes):
            share = mean.rates[0, mode, other] / max(mean.exits[0, mode], 1e-300)
            added = boost * (share + _EVENLY * (other != mode) / n_modes)
            for group in range(n_groups):
                rates[group, mode, other] = law.rates[group, mode, other] + added
    return jump_law(rates, law.init_probs)


@loop
def _effort(width: float, scan: Scan, renewed: float, rng: np.random.Generator) -> Effort:
    """Return an effort whose blocks renew this share of the noise, with their width rounded."""
    return Effort(max(2, int(width + rng.random())), scan, math.sqrt(max(1.0 - renewed, 0.0)))


@loop
def _for_visits(plan: Plan, mean: JumpLaw, is_adapted: bool, rng: np.random.Generator) -> Effort:
    """Return the effort of a pass whose windows are about as long as a visit to a random mode.

    Adapted rates put the jumps in about the right places. The model's own need more windows, and
    narrower ones among them.
    """
    (step, longest), mode = plan.spacing, int(rng.random() * mean.exits.shape[1])
    visit = max(4.0 ** (rng.random() - 0.5) / max(step * mean.exits[0, mode], 1 / longest), 2.0)
    width = max(visit, 2.0 * plan.per_gap, min(plan.z_width, _MOST_VISITS * visit))
    per_visit, finest = _WINDOWS_PER_VISIT, int(visit / 2)
    if not is_adapted:
        per_visit = min(per_visit + visit / plan.per_gap, _MOST_PER_VISIT)
        finest = min(finest, plan.per_gap)
    n_windows = math.ceil(width * min(per_visit / visit, _MOST_PER_STEP))
    scan = Scan(n_windows, min(_TRIES_PER_SWEEP // plan.n_passes, _MOST_TRIES), finest, int(visit))
    return _effort(width, scan, _RENEWED * plan.y_width / width, rng)


@kernel
def plan_passes(
    scheme: Scheme, points: np.ndarray, system: SwitchingSystem, plan: Plan, stream: Stream
) -> list[Pass]:
    """Return the passes of one sweep, under the linear model `system` around these `points`.

    If some direction of y lacks noise, a block may be unable to meet its end. Most passes then take
    whole series, as one does now and then in any case.
    """
    rng, mean, (step, longest) = stream.rng, _mean_rates(system.law), plan.spacing
    singular = lacks_noise(scheme, points, plan.noise_nodes, plan.n_axes)
    pinnable = not singular or can_pin(system.dynamics, plan.n_axes)
    is_adapted = len(plan.fitted) > 0 and rng.random() < _ADAPTED_SHARE
    adapted = _adapted_rates(system, plan, is_adapted)
    n_pinned = (1 if singular else plan.n_passes) * pinnable * plan.moves_path
    n_whole = _PASSES_IF_SINGULAR - n_pinned if singular else int(rng.random() < UNPINNED_SHARE)
    n_for_z, serves_y, passes = (n_pinned + n_whole) * plan.moves_path, False, []
    for number in range(n_for_z + 2):
        if number < n_pinned:
            purpose, effort = FOR_Z, _for_visits(plan, mean, is_adapted, rng)
            serves_y |= _WIDE_ENOUGH * min(plan.y_width, longest) < effort.width < plan.y_width
        else:
            purpose, width, renewed, count = FOR_WHOLE_Y, float(WHOLE_SERIES), plan.whole_renewed, 0
            if number < n_for_z:
                purpose, count = FOR_WHOLE_Z, int(_MOST_WINDOWS ** rng.random())
                renewed = (renewed if singular else plan.y_width / longest) / 2
            elif number == n_for_z and pinnable and (not serves_y or rng.random() < plan.y_chance):
                purpose, width, renewed, count = FOR_Y, plan.y_width, 1.0, 2 * plan.moves_path
            elif number == n_for_z or not singular:
                continue
            effort = _effort(width, Scan(count, 1, plan.per_gap, WHOLE_SERIES), renewed, rng)
        rates, span = adapted, min(effort.width, effort.scan.widest, longest)
        if plan.boosts and effort.scan.n_windows and not is_adapted:
            rates = _boosted(system.law, mean, span * step, rng)
        passes.append(Pass(purpose, effort, rates))
    return passes
