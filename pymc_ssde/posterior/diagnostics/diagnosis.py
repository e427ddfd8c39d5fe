"""This module has `diagnose`, which says whether to trust a fit, and what to do if not.

Each function named `_on_...` examines one aspect of the fit, and words any problem with its cure.
"""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_ssde.chain.peaks.jumps import why_no_jumps
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.posterior.diagnostics.agreement import Agreement
from pymc_ssde.posterior.diagnostics.step_length import on_step_length
from pymc_ssde.posterior.diagnostics.traded_places import on_traded_places
from pymc_ssde.posterior.evidence.laplace import log_evidences
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.fitted_data import recorded_group
from pymc_ssde.posterior.trace.hybrid import rates_of

_FEWEST_DRAWS = 8  # A shorter chain is too short to compare its halves.
_FEWEST_EFFECTIVE = 100
_DIVERGING = 0.001  # This share of the draws may diverge.
_FROZEN_BLOCKS = 0.02  # A chain that accepts a lower share of its block moves may be stuck.
# Chains may differ only in their labels if their log evidences are this close. The first limit
# applies if that is the only sign of label switching, and the second if there are other signs.
_SAME_EVIDENCE, _NEAR_EVIDENCE = 2.0, 8.0
_LISTED = 6  # chains in one sentence
_RECORDED = {
    "n_jumps": "mean",
    "diverging": "sum",
    "out_of_room": "sum",
    "block_accept": "mean",
    "missed_peak": "min",
}
_LONGER = "Sample longer, with more `tune` and `draws`."
_MORE_DECODED = "Decode more draws, with a lower `thin` or from a longer fit, or raise `sweeps`."


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """This report holds what `diagnose` found. Print it to read it.

    Attributes
    ----------
    ok : bool
        Whether no problem was found.
    problems : list of str
        Each entry names a problem and its cure.
    chains : pandas.DataFrame
        The table has a row for each chain. `peak` numbers the peaks of the posterior from the best.
        `log_evidence` estimates the log of p(data) over a chain's peak, to within a few nats, and
        is NaN unless the chains lie apart. `unused_modes` is a count, and the other columns sum up
        the chain's `sample_stats` of those names.

    Examples
    --------
    >>> report = ssde.diagnose(idata, model=model)
    >>> report.ok, report.problems
    (True, [])
    >>> len(report.chains)
    2
    """

    problems: list[str]
    chains: pd.DataFrame
    _facts: list[str]

    @property
    def ok(self) -> bool:
        """Tell whether no problem was found."""
        return not self.problems

    def __repr__(self) -> str:
        verdict = "No problem found." if self.ok else "Do not trust this fit yet."
        problems = [textwrap.fill(f"- {p}", 120, subsequent_indent="  ") for p in self.problems]
        return "\n".join([verdict, *problems, *self._facts])


def _chains(labels: Iterable) -> str:
    """Return a phrase that lists some chains, such as "chains 0, 2"."""
    names = [str(label) for label in labels]
    listed = ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "")
    return f"chain{'s' * (len(names) > 1)} {listed}"


def _table(fit: Fit) -> pd.DataFrame:
    """Return a table that sums up the sampler's statistics for each chain."""
    table = pd.DataFrame(index=pd.Index(fit.draws["chain"].to_numpy(), name="chain"))
    stats = recorded_group(fit.idata, "sample_stats")
    for name, summary in _RECORDED.items():
        if stats is not None and name in stats:
            own = stats[name].sel(chain=table.index.to_numpy(), draw=fit.draws["draw"].to_numpy())
            # Several steps of one kind give a statistic another axis.
            values = (
                own.transpose("chain", "draw", ...)
                .to_numpy()
                .reshape(len(table), len(own.draw), -1)
            )
            table[name] = getattr(values.max(axis=2), summary)(axis=1)
    return table


def _on_statistics(fit: Fit, table: pd.DataFrame) -> Iterator[str]:
    """Yield the problems that the sampler recorded, such as divergences."""
    if (count := int(np.sum(table.get("diverging", 0)))) > _DIVERGING * len(fit):
        advice = (
            f"{count} draws had divergences, so part of the posterior may be missing. Raise "
            "`target_accept`, or keep the priors of scales away from zero."
        )
        if fit.process.hybrid is not None:
            advice += (
                " They also come of `rates` that reach zero or below, of a hard threshold, and of "
                "a `drift` that explodes or is not defined. Use smooth, positive links such as "
                "sigmoid."
            )
        yield advice
    if count := int(np.sum(table.get("out_of_room", 0))):
        yield (
            f"{count} draws ran out of room for jumps (`out_of_room`), which cuts the posterior "
            "short. Declare the process with a larger `max_jumps`, and sample again."
        )
    stored = fit.process.is_free and fit.process.path.name in fit.draws
    if stored and fit.data_see_jumps and (count := fit.without_jumps.sum()):
        yield (
            f"{count} draws have more jumps than `max_jumps`, so the trace holds only their modes "
            "at the rows. The parameters are right, but most functions of the trace need the "
            "jumps. Declare the process with a larger `max_jumps`, and sample again."
        )
    if "block_accept" in table and (share := table["block_accept"].min()) < _FROZEN_BLOCKS:
        yield (
            f"A chain accepted only {share:.1%} of its proposals (`block_accept`), so it may be "
            "stuck. Write the likelihood so that each entry uses one row, or sample far longer."
        )


def _on_missed_peak(fit: Fit, model: pm.Model, table: pd.DataFrame) -> Iterator[str]:
    """Yield a problem if tuning met a secondary peak that the draws of some chain leave out."""
    if not (weight := np.max(table.get("missed_peak", 0))) > 0:
        return
    routes = [route for route in routes_of(model) if route.process.name == fit.process.name]
    reason = (
        "No jump to it was accepted, as happens with many parameters, with few draws, or if it "
        "exchanges modes that each have a variable of their own."
    )
    if obstacle := next(filter(None, map(why_no_jumps, routes)), None):
        reason = f"Chains cannot jump between such peaks in a model with {obstacle}."
    yield (
        f"Tuning met another peak, with about {weight:.1g} times the weight of the best, which the "
        f"draws of {_chains(table.index[table['missed_peak'] > 0])} leave out. {reason} The data "
        "allow two stories of the modes: try another number of modes, or choose one story with "
        "the priors."
    )


def _on_labels(raw: Agreement, table: pd.DataFrame) -> tuple[Agreement, list[str]]:
    """Return the agreement by which to judge the rest, and any report of label switching."""
    if raw.holds or (renumbering := raw.renumbered()) is None:
        return raw, []
    alike, follows = renumbering
    spread = np.ptp(table["log_evidence"].to_numpy())  # NaN if it is not known
    labels = "differ only in their labels: they number the same modes differently."
    if not follows:
        if raw.is_split and spread < _SAME_EVIDENCE and alike.holds:
            return alike, [
                f"The chains seem to {labels} relabel cannot undo that in this model: declare each "
                "parameter as one variable with a mode axis, or give the modes different priors."
            ]
        return raw, []
    cure = "Take idata = ssde.relabel(idata) before any summary, or give the modes other priors."
    merges = alike.peaks.max() < raw.peaks.max()
    if alike.holds or (merges and not spread > _NEAR_EVIDENCE and not alike.is_split):
        return alike, [f"The chains {labels} {cure}"]
    if alike.is_split:
        return alike, [f"Some chains {labels} {cure}"] * bool(merges)
    return raw, []


def _ranked(peaks: np.ndarray, evidences: np.ndarray) -> np.ndarray:
    """Return the peak of each chain, renumbered by descending mean log evidence."""
    means = np.bincount(peaks, evidences) / np.bincount(peaks)
    return np.argsort(np.argsort(-means, kind="stable"))[peaks]


def _on_peaks(table: pd.DataFrame) -> str:
    """Return the report for chains that are on different peaks."""
    peaks = table.groupby("peak")
    ranking = "; ".join(
        _chains(own.index)
        + ("" if own["log_evidence"].isna().any() else f" ({own['log_evidence'].mean():.1f})")
        for _, own in list(peaks)[:_LISTED]
    )
    how = "which cannot be ranked" if table["log_evidence"].isna().any() else "by log evidence"
    return (
        f"The chains are on {len(peaks)} different peaks, {how}: {ranking}. Sample again with more "
        '`tune` and nuts={"starts": 40}, or rule out senseless peaks with priors. A peak that is 5 '
        "below the best has under 1% of its weight; closer ones may call for another mode."
    )


def _on_mixing(fit: Fit, agreement: Agreement) -> Iterator[str]:
    """Yield the problems of chains that disagree or have too few effective draws."""
    if (row := agreement.row) and not row.has_mixed:
        yield f"The modes of {fit.process.name} have not mixed: {row.describe(fit)}. {_LONGER}"
    scarcest = min(agreement.entries, key=lambda entry: entry.ess, default=None)
    if (worst := agreement.worst) and worst.excess > 1:
        who = "The chains" if fit.draws.sizes["chain"] > 1 else "The halves of the chain"
        yield f"{who} disagree on {worst.name}, whose R-hat is {worst.r_hat:.3f}. {_LONGER}"
    elif scarcest and scarcest.ess < _FEWEST_EFFECTIVE:
        yield f"{scarcest.name} has only {scarcest.ess:.0f} effective draws. {_LONGER}"
    elif len(fit) < _FEWEST_EFFECTIVE:
        yield f"{len(fit)} draws are too few to judge. Sample with more `draws`."


def _absorbing_modes(fit: Fit) -> np.ndarray:
    """Tell for each mode whether it is absorbing, as death is.

    Such a mode may rightly go unused, since a series can end before it gets there.
    """
    none = np.zeros(fit.process.n_modes, bool)
    if not fit.process.is_free:
        return none
    try:
        [rates] = Parameters(fit, [rates_of(fit)]).at(0)
    except ValueError:  # The trace need not hold them.
        return none
    return ~(rates * (1 - np.eye(len(none)))).any(axis=(0, 2))


def _on_unused(fit: Fit, agreement: Agreement, table: pd.DataFrame) -> Iterator[str]:
    """Yield a problem if some modes are hardly used, and add their count to `table`."""
    shares = agreement.shares
    unused = (shares.max(axis=2) < 0.5) & (shares.sum(axis=2) < max(0.5, 1e-3 * shares.shape[2]))
    if unused.any():
        unused &= ~_absorbing_modes(fit)
    table["unused_modes"] = unused.sum(axis=1)
    if unused.any():
        modes = ", ".join(str(fit.mode_labels[k]) for k in np.flatnonzero(unused.any(axis=0)))
        yield (
            f"Mode {modes} of {fit.process.name} is never or hardly used in "
            f"{_chains(table.index[unused.any(axis=1)])}, so its parameters follow their priors. "
            "Try fewer modes, or move those priors towards the data."
        )


def _facts(fit: Fit, agreement: Agreement, table: pd.DataFrame, renumbered: bool) -> list[str]:
    """Return the lines of figures that close the report, whether or not there is a problem."""
    note = ", once the modes are numbered alike" if renumbered else ""
    facts = [f"{len(table)} chains of {fit.draws.sizes['draw']} draws{note}:"]
    if len(table) == 1:
        facts[0] = (
            f"One chain of {len(fit)} draws, which cannot show whether there are other peaks:"
        )
    # An imputed value only follows the variables behind it, and its name would mean nothing.
    if entries := [entry for entry in agreement.entries if "_unobserved" not in entry.name]:
        worst = max(entries, key=lambda entry: entry.r_hat)
        scarcest = min(entries, key=lambda entry: entry.ess)
        facts.append(
            f"  worst variable  {worst.name}, R-hat {worst.r_hat:.3f}; fewest effective draws "
            f"{scarcest.ess:.0f}, of {scarcest.name}"
        )
    if row := agreement.row:
        label = fit.mode_labels[row.mode]
        facts.append(f"  worst row       {row.row}, probability of mode {label} ± {row.error:.3f}")
    names = {"diverging": "divergent draws", "out_of_room": "out of room"}
    counts = [f"{table[name].sum()} {text}" for name, text in names.items() if name in table]
    return [*facts, f"  sampler         {', '.join(counts) or 'not checked: no sample_stats'}"]


def diagnose(
    idata: Any, *, var_name: str | None = None, model: pm.Model | None = None
) -> Diagnosis:
    """Say whether to trust a fit, and what to do if not.

    It compares the chains, and their halves, on every free variable and on the mode at every
    observation time. If they disagree, it tells chains that only number the modes differently from
    chains on different peaks of the posterior, and ranks the peaks by their evidence.

    It also reports a substantial peak that tuning met and the draws leave out, divergences, draws
    that reached the limit on jumps, modes that are never used, levels that have traded places
    against their priors, and a `dt` of a `HybridSDE` that is too coarse.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The trace that `pm.sample` returned. It takes two chains or more to show other peaks.
    var_name : str, optional
        The name of a z or y, to choose among several processes.
    model : pymc.Model, optional
        The model that was sampled. By default it is the one in context.

    Returns
    -------
    Diagnosis
        Print the result to read the report. Its `ok` is true if no problem was found.

    Examples
    --------
    >>> report = ssde.diagnose(idata, model=model)
    >>> print(report)
    No problem found.
    ...
    """
    fit = Fit.read(idata, var_name, model)
    if fit.draws.sizes["draw"] < _FEWEST_DRAWS:
        raise ValueError(
            f"The chains of `idata` have length {fit.draws.sizes['draw']}, too short to compare. "
            "Sample with some hundreds of `draws`."
        )
    table, raw, root = _table(fit), Agreement.of(fit), pm.modelcontext(model).root
    table["peak"], table["log_evidence"] = 0, np.nan
    if raw.is_split:
        table["log_evidence"] = log_evidences(fit, root)
    agreement, problems = _on_labels(raw, table)
    if agreement.is_split:
        table["peak"] = _ranked(agreement.peaks, table["log_evidence"].to_numpy())
        problems.append(_on_peaks(table))
    else:
        problems += [*_on_mixing(fit, agreement), *_on_missed_peak(fit, root, table)]
    if names := ", ".join(raw.broken):
        problems.append(
            f"The draws of {names} are all the same, or not all finite. Look for the cause with "
            "model.debug(), and give scales priors that keep them from extremes."
        )
    problems += [*_on_statistics(fit, table), *_on_unused(fit, agreement, table)]
    problems += [*on_traded_places(fit), *on_step_length(fit)]
    if fit.draws.attrs.get("decoded"):
        problems = [problem.replace(_LONGER, _MORE_DECODED) for problem in problems]
    return Diagnosis(problems, table, _facts(fit, agreement, table, agreement is not raw))
