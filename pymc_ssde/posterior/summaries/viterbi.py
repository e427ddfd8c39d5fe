"""This module finds the most probable sequence of modes, from the draws of a trace.

The most probable mode of each row, taken alone, may follow its neighbour by a jump that cannot
happen. And the most frequent whole sequence is of no use, since in a long recording no two draws
are alike. So the draws are summed up by the Markov chain that has their frequencies of neighbouring
modes,

    p(z₁) p(z₂ | z₁) p(z₃ | z₂) ...,

and the Viterbi algorithm finds its most probable sequence. For a hidden Markov model with known
parameters, that chain is the posterior itself, up to Monte Carlo error. Otherwise it is the Markov
chain closest to the posterior. Every step of the result was made by some draw, so the model allows
it.

With merged modes that is not enough: one draw may enter a state by a mode from which another draw's
way out is closed. So the algorithm keeps, with each state, the set of modes that the path can
be in.
"""

import collections
import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_ssde.posterior.summaries.merging import read_merge
from pymc_ssde.posterior.summaries.modes import fit_of_modes, modes_without_path
from pymc_ssde.posterior.trace.fit import SAMPLE_DIMS, Fit

_Modes = frozenset[int]  # those of one state that a path can be in


def _steps(before: np.ndarray, after: np.ndarray, states: list[int]) -> dict[int, dict[int, list]]:
    """Summarise the draws of two neighbouring rows.

    The result maps each earlier state and each later one to the number of such draws, followed by
    the pairs of modes that occur among them.
    """
    counts = np.bincount(before.astype(np.int64) * len(states) + after)
    found: dict[int, dict[int, list]] = collections.defaultdict(dict)
    for cell in np.flatnonzero(counts).tolist():
        source, target = divmod(cell, len(states))
        step = found[states[source]].setdefault(states[target], [0])
        step[0] += int(counts[cell])
        step.append((source, target))
    return found


def _viterbi(modes: np.ndarray, states: list[int]) -> list[int]:
    """Return the most probable states of one series, given its modes (rows, draws)."""
    scores: dict[_Modes, float] = {frozenset([0]): 0.0}  # All draws come from a made-up first row.
    before, parents = np.zeros_like(modes[0]), []
    for after in modes:
        steps, parent = _steps(before, after, states), {}
        reached: dict[_Modes, float] = {}
        for sources, score in scores.items():
            own = steps[states[min(sources)]].values()
            total = sum(step[0] for step in own)
            for count, *pairs in own:
                targets = frozenset(target for source, target in pairs if source in sources)
                new = score + math.log(count / total)
                if targets and new > reached.get(targets, -math.inf):
                    reached[targets], parent[targets] = new, sources
        scores, before = reached, after
        parents.append(parent)
    current, path = max(scores, key=scores.__getitem__), []
    for parent in reversed(parents):
        path.append(states[min(current)])
        current = parent[current]
    return path[::-1]


def _modes_in_series(fit: Fit) -> tuple[xr.DataArray, list[np.ndarray]]:
    """Return the draws of z, and the rows of each series in the order of their times."""
    timeline = fit.process.timeline
    series, times = timeline.series, timeline.times
    if (z := modes_without_path(fit)) is None:
        modes = np.stack([fit.modes(index) for index in fit.each()])
        z = fit.labelled(modes, fit.dims(fit.process.name, 1))
    elif "time" in z.indexes and ("series" in z.coords or timeline.labels is None):
        times = z.indexes["time"]  # `sample_paths` takes its times in any order.
        series = (
            z["series"].to_index().factorize()[0]
            if "series" in z.coords
            else np.zeros(len(times), int)
        )
    order = np.argsort(times, kind="stable")
    order = order[np.argsort(series[order], kind="stable")]
    return z, np.split(order, np.cumsum(np.bincount(series))[:-1])


def most_probable_modes(
    idata: Any, *, merge: Any = None, var_name: str | None = None, model: pm.Model | None = None
) -> xr.DataArray:
    """Return one mode for each row, such that together they form a path which the model allows.

    It is the Viterbi path of the Markov chain that has the posterior probabilities of each pair of
    neighbouring modes, so it allows for the uncertainty of the parameters, and suits every kind of
    model. Like any single path it hides short visits, so take stays from `dwell_times`. If the
    chains number the modes differently, call `relabel` first.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    merge : dict or sequence, optional
        Modes to count as one state: a label for each mode, or a dict such as {"closed": [0, 1]}.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    xarray.DataArray
        The result has shape (N,) and the dimension of z. Its values are the labels of the modes, or
        of the states that `merge` makes of them, or positions from 0 if the modes have no labels.

    Examples
    --------
    >>> best = ssde.most_probable_modes(idata, model=model)
    >>> best.values[:3].tolist()
    ['off', 'off', 'off']
    """
    fit = fit_of_modes(idata, var_name, model)
    state_of_mode, labels = read_merge(merge, fit.mode_labels)
    z, series = _modes_in_series(fit)
    modes, states = z.to_numpy().reshape(len(fit), -1).T.astype(np.int8), np.empty(z.shape[-1], int)
    for rows in series:
        states[rows] = _viterbi(modes[rows], state_of_mode.tolist())
    template = z.isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True)
    return template.copy(data=pd.Index(labels, tupleize_cols=False).to_numpy()[states]).rename(
        "mode"
    )
