"""Windows that are moved at once share no exposure, and between them reach every gap."""

import numpy as np
import pymc as pm

import pymc_ssde as ssde
from pymc_ssde.kernels.exposures.separate_windows import group_regions, lay_windows
from pymc_ssde.reading.processes import find_processes


def process():
    """One exposure of each series spans half of it, and the others are short."""
    times = np.tile(np.r_[0, np.arange(30.0)], 2)
    exposure = np.where(times == 8, 15, np.resize([2.5, 0, 1, 2], len(times)))
    with pm.Model() as model:
        series = np.repeat([0, 1], 31)
        ssde.MarkovJumpProcess("z", [1, 1], times=times, series=series, exposure=exposure)
    return find_processes(model)[0]


def most_windows_met(timeline, windows):
    starts, ends = timeline.rank[:, None], timeline.closing[:, None]
    return ((starts < windows[:, 2]) & (ends > windows[:, 1])).sum(axis=1).max()


def test_the_windows_of_a_pass():
    own, rng = process(), np.random.default_rng(0)
    furthest, windows = np.maximum.accumulate(own.timeline.reach), np.zeros((200, 3), np.int64)
    inside, counts = set(), []
    for _ in range(2000):
        counts.append(lay_windows(own.rows, furthest, 2, windows, rng))
        assert most_windows_met(own.timeline, windows[: counts[-1]]) <= 1
        inside.update(*(range(start + 1, last) for _, start, last in windows[: counts[-1]]))
    interior = np.setdiff1d(np.flatnonzero(own.rows.times > 0), own.rows.first - 1)
    assert inside >= set(interior)
    assert np.mean(counts) > 6


def test_the_regions_of_a_group():
    own = process()
    reach, exposures = own.timeline.reach, np.sort(own.timeline.rank) + 1
    regions, groups = group_regions(own.rows, reach, np.maximum.accumulate(reach), exposures, 100)
    assert (regions[:, 1] < exposures).all() and (regions[:, 2] >= reach[exposures]).all()
    assert max(most_windows_met(own.timeline, regions[groups == k]) for k in set(groups)) == 1
    assert groups.max() < 31
