"""Make all that a chain has fitted to its modes and to y follow a renumbering or a reflection."""

import copy
from dataclasses import replace

import numpy as np

from pymc_ssde.chain.parameters.adapted_rates import RateAdaptation
from pymc_ssde.chain.state.approximation import Quadratic
from pymc_ssde.chain.state.memory import OpenPoint, ProcessMemory
from pymc_ssde.kernels.ctmc.paths import jump_law
from pymc_ssde.kernels.exposures.redrawing import Proposals
from pymc_ssde.kernels.hybrid.guided_proposals import Linearisation
from pymc_ssde.kernels.linalg.arrays import LOADING
from pymc_ssde.reading.processes import Process


def renumbered_memory(memory: ProcessMemory, process: Process, order: np.ndarray) -> ProcessMemory:
    """Return a memory in which all that was fitted to each mode has followed it."""
    memory, sites = copy.copy(memory), memory.sites
    if len(sites.channels) > 1:
        fit = sites.fit and Quadratic(*(part[order] for part in sites.fit))
        channels, mode_terms = sites.channels[order], sites.mode_terms[order]
        memory.sites = sites._replace(channels=channels, mode_terms=mode_terms, fit=fit)
    if process.hybrid is not None:
        memory.linear = memory.linear._replace(offsets=memory.linear.offsets.copy())
        memory.jump_record = memory.jump_record.renumbered(order)
        *by_mode, rates = process.hybrid.field.split(memory.linear.offsets)
        for view in by_mode:
            view[...] = view[:, order]
        if rates.size:
            rates[...] = rates[:, order][:, :, order]
    if memory.proposals is not None:
        # Each interval is for the share of the lower mode in a pair.
        second, first = order[np.array(np.tril_indices(len(order), -1))]
        low, high = np.minimum(first, second), np.maximum(first, second)
        old = memory.proposals.intervals[high * (high - 1) // 2 + low]
        turned = np.where((first > second)[:, None, None], 1 - old[..., ::-1], old)
        allotments = memory.proposals.allotments
        allotments = allotments._replace(by_class=allotments.by_class.take(order, 1).take(order, 2))
        memory.proposals = Proposals(np.ascontiguousarray(turned), allotments)
    return memory


def renumbered_rates(old: RateAdaptation, order: np.ndarray) -> RateAdaptation:
    """Return proposal rates for the new numbering, without the statistics behind them."""
    if not len((law := old.adapted_rates).exits):
        return RateAdaptation()
    rates = law.rates.take(order, axis=1).take(order, axis=2)
    law = jump_law(rates, law.init_probs.take(order, axis=1))
    return RateAdaptation(adapted_rates=law, share=old.share)


def with_signs(current: OpenPoint, process: Process, signs: np.ndarray) -> OpenPoint:
    """Return a state in which y, and all that was fitted to it, is multiplied by these signs."""
    signs = np.resize(signs, process.n)  # The means of y over the exposures follow y.
    memory, sites, squares = copy.copy(current.memory), current.memory.sites, np.outer(signs, signs)
    channels, fit = sites.channels.copy(), sites.fit
    channels[..., LOADING:] *= signs
    fit = fit and Quadratic(fit.level, fit.slope * signs, fit.precision * squares)
    memory.sites = sites._replace(channels=channels, centre=sites.centre * signs, fit=fit)
    noise = None if current.noise is None else current.noise * signs
    if process.hybrid is not None:
        memory.linear = Linearisation(memory.linear.points * signs, memory.linear.offsets.copy())
        *parts, _ = process.hybrid.field.split(memory.linear.offsets)
        for view, own in zip(parts, (squares, signs, squares), strict=True):
            view *= own
    return replace(current, states=current.states * signs, memory=memory, noise=noise)
