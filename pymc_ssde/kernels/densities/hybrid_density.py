"""The density of a hybrid SDE's parameters, given the path and the noise behind y.

y moves with the parameters, so its roughness does not fix D however fine the steps are. For a
linear drift this is the density with y integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from ..hybrid.gradient import GuidedProposalBar, pull_back_guided_proposal
from ..hybrid.guided_proposals import (
    BackwardFilter,
    GuidedProposal,
    Linearisation,
    blank_backward_filter,
    propose_all,
)
from ..hybrid.scheme import PointFunction, Scheme, SchemeBar
from ..jit.compilation import loop, shared_kernel, shared_loop
from ..jit.foreign import Foreign, evaluate
from ..kalman.evidence import are_dynamics
from ..kalman.filtering import channel_at
from ..kalman.series import blank_bar
from ..kalman.sites import clear_representatives, fill_followers, read_channels
from ..linalg.arrays import Path, Sites, triple_at
from ..linalg.gaussian import LOG_2PI
from ..linalg.matrix import add_to, dot, matrix_at, store, vector_at
from .assembly import (
    Conditional,
    SystemIndices,
    condition_on,
    read_prior,
    site_indices,
    with_path_prior,
)


class Likelihood(NamedTuple):
    """The terms of y that the last n channels of each row stand in for."""

    function: Foreign  # gives their sum, its gradient in y, and that in the position
    cells: np.ndarray  # (0 or N n,) of each entry of y in its argument
    places: np.ndarray  # and among the states at the nodes, laid end to end


class OnNoise(NamedTuple):
    """The kernels' density is the weight of a walk, and the density of its path."""

    path: Path
    indices: SystemIndices  # at the rows, without drift, and with no two rows alike
    scheme: Scheme
    reverse: PointFunction
    places: np.ndarray  # of the field's parameters among the values
    linear: Linearisation
    noise: np.ndarray
    nodes: np.ndarray  # (N,) of the rows
    site_first: np.ndarray  # (M + 1,) by node
    likelihood: Likelihood


class HybridWork(NamedTuple):
    basis: OnNoise
    given: Conditional
    sites: Sites
    backward: BackwardFilter
    guided: GuidedProposal
    bars: GuidedProposalBar


@shared_kernel
def hybrid_work(basis: OnNoise) -> HybridWork:
    scheme, reverse, (n_nodes, n) = basis.scheme, basis.reverse, basis.noise.shape
    given, backward = condition_on(basis.path, basis.indices, True), blank_backward_filter(scheme)
    for cell in range(given.statistics.size if scheme.by_state else 0):
        given.statistics.flat[cell] = 0.0  # The walk weighs the jumps.
    sites = Sites(basis.site_first, given.readings.channels, np.empty((0, 0)))
    records = np.empty(backward.outputs.shape), np.empty((n_nodes, n + n * n))
    guided = GuidedProposal(np.empty((n_nodes, n)), basis.noise, *records)
    low = reverse.time_cell + 1 + n
    cotangent = reverse.argument[low : low + len(scheme.field.result)]
    parameters, diffusions = np.empty(len(reverse.result) - n), np.empty(scheme.diffusions.shape)
    bar = SchemeBar(reverse, cotangent, parameters, diffusions, blank_bar(scheme.scratch))
    of_sites = given.readings.values_bar, given.readings.channels_bar
    bars = GuidedProposalBar(bar, np.zeros((n_nodes, n)), given.dynamics_bar.initial, *of_sites)
    return HybridWork(basis, given, sites, backward, guided, bars)


@shared_kernel
def _correction(work: HybridWork, position: np.ndarray, gradient: np.ndarray) -> float:
    """The log of the true likelihood over that of the fitted sites, with its gradients."""
    (function, cells, places), size = work.basis.likelihood, work.basis.scheme.size
    states, states_bar = work.guided.states, work.bars.states
    for entry in range(len(cells)):
        function.argument[cells[entry]] = states.flat[places[entry]]
        states_bar.flat[places[entry]] = 0.0
    result = evaluate(function, position)
    if len(result) == 0:
        return -np.inf
    for entry in range(len(cells)):
        states_bar.flat[places[entry]] += result[1 + entry]
    for coordinate in range(len(gradient)):
        gradient[coordinate] += result[1 + len(cells) + coordinate]
    total, first = result[0], work.basis.indices.site_first
    for row in range(len(first) - 1):
        node = work.basis.nodes[row]
        for channel in range(first[row + 1] - len(size), first[row + 1]):
            loading, value, variance = channel_at(size, work.sites.channels, 0, channel)
            error = value - dot(loading, vector_at(size, states, (node, 0)))
            total += 0.5 * (error * error / variance + math.log(variance) + LOG_2PI)
            add_to(loading * (-error / variance), states_bar, (node, 0))
    return total


@loop
def _take_parameters(values: np.ndarray, work: HybridWork) -> None:
    basis, dynamics, bar = work.basis, work.given.dynamics, work.bars.scheme
    for cell in range(len(basis.places)):
        value = values[basis.places[cell]]
        basis.scheme.field.argument[cell], basis.reverse.argument[cell] = value, value
    for cell in range(len(bar.parameters)):
        bar.parameters[cell] = 0.0
    for mode in range(dynamics.n_modes):
        D = triple_at(dynamics.size, dynamics.coefficients, mode)[2]
        store(D, basis.scheme.diffusions, (mode, 0, 0))
        store(D * 0.0, bar.diffusions, (mode, 0, 0))
    for cell in range(dynamics.initial.size):
        basis.scheme.initial.flat[cell] = dynamics.initial.flat[cell]


@shared_loop
def hybrid_log_density(
    values: np.ndarray, work: HybridWork, values_bar: np.ndarray, direct: tuple
) -> float:
    """As `assembly.log_density`. `direct` is the position and its gradient, which it adds to."""
    basis, given, bar = work.basis, work.given, work.bars.scheme
    scheme, indices, n = basis.scheme, basis.indices, len(basis.scheme.size)
    read_prior(values, indices, given.law, given.dynamics)
    valid = read_channels(n, values, site_indices(indices), given.readings, 0)
    if not (valid and are_dynamics(given.dynamics)):
        return -np.inf
    fill_followers(indices.site_first, given.readings, 0)
    clear_representatives(indices.site_first, given.readings, 0)
    _take_parameters(values, work)
    total = propose_all(
        scheme, basis.linear, work.sites, basis.path, work.backward, work.guided, True
    )
    if len(basis.likelihood.cells) and abs(total) < np.inf:
        total += _correction(work, direct[0], direct[1])
    if not abs(total) < np.inf:
        return -np.inf
    pull_back_guided_proposal(
        scheme, basis.linear, work.sites, basis.path, work.backward, work.guided, work.bars
    )
    for cell in range(len(bar.parameters)):
        values_bar[basis.places[cell]] += bar.parameters[cell]
    coefficients = given.dynamics_bar.coefficients
    for mode in range(len(coefficients)):
        for cell in range(n * n + n):
            coefficients[mode, cell] = 0.0
        store(matrix_at(scheme.size, bar.diffusions, (mode, 0, 0)), coefficients, (mode, n * n + n))
    return with_path_prior(total, values, given, values_bar)
