"""This module has `plot_kinetics`, which draws the modes and their rates as a diagram.

Lengths are in inches, as they are in a figure that the plot makes for itself.
"""

import itertools
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_ssde.plots import style
from pymc_ssde.plots.arguments import chosen_rates
from pymc_ssde.posterior.checks.replicates import evenly_spaced
from pymc_ssde.posterior.summaries.merging import read_merge
from pymc_ssde.posterior.summaries.modes import fit_of_modes
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DRAWS = 4000
_CROWDED = 12  # More arrows leave only narrow wedges, so each label takes a single line.
_MAX_SEARCHED = 8  # modes, for which every order around the circle is tried
_POINTS, _CHARACTER, _LINE = 8.0, 0.058, 0.14  # the font, and the size of text in it
_APART, _MARGIN = 0.06, 0.25  # of an arrow from the line between two modes; around the diagram


def _recorded_rates(fit: Fit) -> tuple[np.ndarray, str]:
    """Return the rates (draws, K, K), averaged over the recorded time, and text that says so."""
    rows, rates = fit.process.rows, Parameters(fit, fit.process.law[:1])
    gaps, n_groups = np.maximum(np.diff(rows.times, append=0.0), 0.0), len(rates.at(0)[0])
    weights = np.bincount(rows.rate_group, gaps if gaps.any() else None, n_groups)
    means = [np.average(rates.at(index)[0], 0, weights) for index in fit.each("Kinetics")]
    return np.array(means), "averaged over the recordings" * (n_groups > 1)


def _chain(linked: np.ndarray) -> list[int] | None:
    """Return the modes in the order of a chain, or None if their links do not form one."""
    order = [int(np.argmin(linked.sum(axis=1)))]
    while len(onward := [k for k in np.flatnonzero(linked[order[-1]]) if k not in order]) == 1:
        order.append(int(onward[0]))
    return order if len(order) == len(linked) else None


def _positions(allowed: np.ndarray, spacing: float) -> np.ndarray:
    """Place the modes on a line if they form a chain, and else on a circle, with short arrows."""
    linked, count = allowed | allowed.T, len(allowed)
    if (chain := _chain(linked)) is not None:
        return spacing * np.argsort(chain) + 0j
    angles = np.pi * (0.5 + 1 / count - 2 * np.arange(count) / count)
    # The labels inside a triangle need as wide a circle as those of a square do.
    least = spacing / 2 / np.sin(np.pi / max(count, 4))
    places = np.exp(1j * angles) * max(least, 0.125 * allowed.sum())
    others = (
        itertools.permutations(range(1, count)) if count <= _MAX_SEARCHED else [range(1, count)]
    )
    trials = (places[[0, *order]] for order in others)
    return min(trials, key=lambda own: round(np.abs(own - own[:, None])[linked].sum(), 6))


def _number(value: float, digits: int) -> str:
    """Write a number with so many significant digits, and with an exponent only if it is long."""
    if value and not 1e-3 <= value < 1e5:
        return np.format_float_scientific(value, digits - 1, False, exp_digits=1).replace("+", "")
    decimals = digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{round(value, decimals):.{max(decimals, 0)}f}"


def _label_places(start: complex, end: complex, text: str) -> np.ndarray:
    """Return points all over a label, for each place left of its arrow, the central ones first."""
    along, lines = (end - start) / abs(end - start), text.split("\n")
    width, height = _CHARACTER * max(map(len, lines)), _LINE * len(lines)
    grid = np.linspace(-0.5, 0.5, 11)[:, None] * width + 1j * np.linspace(0, height, len(lines) + 1)
    slack = max(abs(end - start) - width, 0) / 2 * np.array(sorted(np.linspace(-1, 1, 31), key=abs))
    return (start + end) / 2 + along * (slack[:, None] + grid.ravel() + 1j * _APART)


def _label_middles(arrows: dict, texts: dict, rims: np.ndarray) -> dict:
    """Move each label in turn to where it is clearest of the other labels, arrows and modes."""
    trials = {jump: _label_places(start, end, texts[jump]) for jump, (start, end) in arrows.items()}
    lines = {jump: np.linspace(start, end, 80) for jump, (start, end) in arrows.items()}
    placed: dict = {}
    for jump in [*arrows] * 3:
        others = [own for k, own in [*lines.items(), *placed.items()] if set(k) != set(jump)]
        taken, own = np.concatenate([rims, *others]), trials[jump]
        taken = taken[np.abs(taken[:, None] - own.mean(axis=1)).min(axis=1) < 1]
        crowding = np.maximum(0.1 - np.abs(own[..., None] - taken), 0).sum(axis=(1, 2))
        placed[jump] = own[np.argmin(crowding + 1e-4 * np.arange(len(own)))]
    return {jump: own.mean() for jump, own in placed.items()}


def _paint_arrows(
    ax: "Axes", places: np.ndarray, radius: float, rates: np.ndarray, colours: list, scale: float
) -> None:
    """Paint an arrow for each jump that is allowed, as thick as the logarithm of its rate."""
    from matplotlib.patches import FancyArrowPatch

    allowed, (lows, medians, highs) = rates.any(axis=0), np.quantile(rates, style.BAND, axis=0)
    arrows, texts, gap = {}, {}, " " if allowed.sum() > _CROWDED else "\n"
    for jump in zip(*np.nonzero(allowed), strict=True):
        start, end = places[list(jump)]
        along = (end - start) / abs(end - start)
        shift, short = 1j * along * _APART * allowed[jump[::-1]], 1.05 * radius * along
        arrows[jump] = start + shift + short, end + shift - short
        low, high = _number(lows[jump], 2), _number(highs[jump], 2)
        texts[jump] = f"{_number(medians[jump], 3)}{gap}[{low}, {high}]"
    rims = (places[:, None] + radius * np.exp(2j * np.pi * np.arange(24) / 24)).ravel()
    for jump, middle in _label_middles(arrows, texts, rims).items():
        start, end = arrows[jump]
        weight = 1 + np.log10(max(medians[jump] / (medians.max() or 1.0), 0.01)) / 2
        look = {"color": colours[jump[0]], "linewidth": scale * (0.5 + 1.7 * weight)}
        tips = (start.real, start.imag), (end.real, end.imag)
        ax.add_patch(FancyArrowPatch(*tips, arrowstyle="-|>", mutation_scale=11 * scale, **look))
        angle = (round(np.angle(end - start, deg=True)) + 89) % 180 - 89
        look = {"ha": "center", "va": "center", "rotation": angle, "fontsize": scale * _POINTS}
        ax.text(middle.real, middle.imag, texts[jump], rotation_mode="anchor", **look)


def plot_kinetics(
    idata: Any,
    *,
    merge: Any = None,
    group: Any = None,
    inputs: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Draw the modes as a diagram, with the median and 95% interval of each rate on its arrow.

    A faster jump has a thicker arrow. Rates that depend on y or t are refused.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` or `decode` returned.
    merge : dict or sequence, optional
        This is as for `mode_probabilities`. A merged state has no rates of its own, so its modes
        stay apart, but share its colour and its name.
    group, inputs : optional
        These choose one set of rates, as they do for `kinetics`. By default, rates that vary are
        averaged over the recorded time, and the caption says so.
    ax : matplotlib.axes.Axes, optional
        The plot is drawn here. By default a new figure is made.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    matplotlib.axes.Axes
        These axes hold the plot.

    Examples
    --------
    >>> ax = ssde.plot_kinetics(idata, model=model)
    """
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Circle

    fit = fit_of_modes(idata, var_name, model)
    if fit.process.has_rate_function:
        raise ValueError(
            f"The `rates` of {fit.process.name} depend on y or t, so plot_kinetics has no numbers "
            "for its arrows. Use plot_dwell_times."
        )
    fit = evenly_spaced(fit, min(len(fit), _MAX_DRAWS))
    state_of_mode, labels = read_merge(merge, fit.mode_labels)
    rates, setting = chosen_rates(fit, group, inputs)
    rates, setting = _recorded_rates(fit) if rates is None else (rates, f"at {setting}")
    names = [textwrap.wrap(name, 12) for name in style.mode_names(fit.mode_labels)]
    for lines, label, state in zip(names, fit.mode_labels, state_of_mode, strict=True):
        lines += [] if str(labels[state]) == str(label) else textwrap.wrap(f"({labels[state]})", 12)
    widest, tallest = (
        max(len(line) for own in [["."], *names] for line in own),
        max(map(len, names)),
    )
    radius = max(0.3, 0.08 + np.hypot(0.036 * widest, 0.07 * tallest))
    places = _positions(rates.any(axis=0), 2 * radius + 1.3)
    corners = np.array([own(places.real) + 1j * own(places.imag) for own in (np.min, np.max)])
    corners += (radius + _MARGIN) * np.array([-1, 1]) * (1 + 1j)
    size = corners[1] - corners[0]
    [axis] = style.axes_for(ax, 1, (max(size.real, 4.0) + 0.1, size.imag - 0.3))
    box = (
        np.multiply(axis.get_position(original=True).size, axis.figure.bbox.size) / axis.figure.dpi
    )
    scale = 1.0 if ax is None else min(box[0] / size.real, box[1] / size.imag, 1.3)
    colours = [style.colour(style.first_modes(state_of_mode)[state]) for state in state_of_mode]
    for place, lines, colour in zip(places, names, colours, strict=True):
        look = {"facecolor": to_rgba(colour, 0.2), "edgecolor": colour, "linewidth": 1.5 * scale}
        axis.add_patch(Circle((place.real, place.imag), radius, **look))
        name, points = "\n".join(lines), scale * (_POINTS + 1)
        axis.text(
            place.real, place.imag, name, ha="center", va="center", size=points, parse_math=False
        )
    _paint_arrows(axis, places, radius, rates, colours, scale)
    axis.set(xlim=corners.real, ylim=corners.imag, aspect="equal")
    axis.set_axis_off()
    caption = f"rates per {style.unit_name(fit.process.timeline) or 'unit of time'}"
    caption = f"{caption}: median [95% interval]\n{setting}".strip()
    axis.set_title(caption, fontsize=max(scale, 0.8) * (_POINTS + 1), parse_math=False)
    return axis
