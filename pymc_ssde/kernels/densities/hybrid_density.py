"""Compute the log-density of a nonlinear SDE's parameters, given z and the noise behind y.

With a nonlinear drift, y cannot be integrated out. Holding it fixed would pin D, since the
roughness of a finely stepped path reveals the diffusion. So the parametrisation is non-centred: a
guided proposal (`hybrid.guided_proposals`) turns standard normal noise ε into y = g(ε, θ), and has
an importance weight w. With ε held fixed, the parameters θ have the likelihood

    p(path | θ) w(ε, θ),

and y moves with them. For a linear drift, w does not depend on ε and is the density of the data
with y integrated out. If the rates depend on y, the density of the jumps is part of w.

A likelihood that is not Gaussian guides the proposal through fitted Gaussian observations. The
weight is then multiplied by the true likelihood over the fitted one.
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
from ..hybrid.scheme import PointFunction, Scheme
from ..hybrid.scheme_gradient import SchemeBar
from ..jit.compilation import loop, shared_kernel, shared_loop
from ..jit.foreign import Foreign, evaluate
from ..kalman.evidence import are_dynamics
from ..kalman.filtering import channel_at
from ..kalman.sites import clear_representatives, copy_to_alike_rows, read_channels
from ..kalman.transitions import blank_bar
from ..linalg.arrays import Path, Sites
from ..linalg.gaussian import LOG_2PI
from ..linalg.matrix import add_to, dot, store, vector_at, zero_vector
from .assembly import (
    Conditional,
    SystemIndices,
    condition_on,
    read_prior,
    site_indices,
    with_path_prior,
)


class Likelihood(NamedTuple):
    """Holds the true likelihood of y, for which the last n channels of each row stand in."""

    function: Foreign  # gives the log-likelihood, and its gradients in y and in the position
    cells: np.ndarray  # the index of each entry of y in the function's argument, or -1 if unused
    state_cells: np.ndarray  # the index of the same entry in the flattened states at the nodes


class OnNoise(NamedTuple):
    """Holds all that stays fixed while the parameters move: the path, the noise and the model."""

    path: Path
    indices: SystemIndices  # at the rows, without drift, and with no two rows alike
    scheme: Scheme
    reverse: PointFunction
    closure: np.ndarray  # the indices, in the values, of what the user's functions use
    linear: Linearisation
    noise: np.ndarray
    nodes: np.ndarray  # (N,) the node of the integration mesh at each row
    site_first: np.ndarray  # (M + 1,) where the channels of each node start
    likelihood: Likelihood


class HybridWork(NamedTuple):
    """Holds the fixed inputs of `hybrid_log_density` as `basis`, and its workspace."""

    basis: OnNoise
    given: Conditional
    sites: Sites
    backward: BackwardFilter
    guided: GuidedProposal
    bars: GuidedProposalBar
    drawing: np.ndarray  # (1,) If this is false, the noise is recovered from `guided.states`.


@shared_kernel
def hybrid_work(basis: OnNoise) -> HybridWork:
    """Allocate the workspace for repeated calls of `hybrid_log_density`."""
    scheme, reverse, (n_nodes, n) = basis.scheme, basis.reverse, basis.noise.shape
    given, backward = condition_on(basis.path, basis.indices, True), blank_backward_filter(scheme)
    for cell in range(given.statistics.size if scheme.by_state else 0):
        given.statistics.flat[cell] = 0.0  # The proposal's weight has the density of the jumps.
    sites = Sites(basis.site_first, given.readings.channels, np.empty((0, 0)))
    records = np.empty(backward.outputs.shape), np.empty((n_nodes, n + n * n))
    guided = GuidedProposal(np.empty((n_nodes, n)), basis.noise, *records)
    low = reverse.time_cell + 1 + n + reverse.input_cells.shape[1]
    cotangent = reverse.argument[low : low + len(scheme.field.result)]
    bar = SchemeBar(reverse, cotangent, np.empty(len(basis.closure)), blank_bar(scheme.scratch))
    of_sites = given.readings.values_bar, given.readings.channels_bar
    bars = GuidedProposalBar(bar, np.zeros((n_nodes, n)), given.dynamics_bar.initial, *of_sites)
    return HybridWork(basis, given, sites, backward, guided, bars, np.ones(1, np.bool_))


@shared_kernel
def _correction(work: HybridWork, position: np.ndarray, gradient: np.ndarray) -> float:
    """Return the log of the true likelihood over the fitted one, at the proposed y.

    Its gradient in y is written to `work.bars.states`, and that in `position` added to `gradient`.
    """
    (function, cells, in_states), size = work.basis.likelihood, work.basis.scheme.size
    states, states_bar = work.guided.states, work.bars.states
    for node in work.basis.nodes:
        store(zero_vector(size), states_bar, (node, 0))
    for entry in range(len(cells)):
        if cells[entry] >= 0:
            function.argument[cells[entry]] = states.flat[in_states[entry]]
    result = evaluate(function, position)
    if len(result) == 0:
        return -np.inf
    for entry in range(len(cells)):
        states_bar.flat[in_states[entry]] += result[1 + entry]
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
def take_parameters(values: np.ndarray, initial: np.ndarray, basis: OnNoise) -> None:
    """Copy the parameters and the initial distribution of y into the integration scheme."""
    field = basis.scheme.field
    for cell in range(len(basis.closure)):
        value = values[basis.closure[cell]]
        field.closure[cell], basis.reverse.closure[cell] = value, value
        if cell < field.time_cell:
            field.argument[cell], basis.reverse.argument[cell] = value, value
    for cell in range(initial.size):
        basis.scheme.initial.flat[cell] = initial.flat[cell]


@shared_loop
def hybrid_log_density(
    values: np.ndarray, work: HybridWork, values_bar: np.ndarray, direct: tuple
) -> float:
    """Return the log-density of the values given the noise, and add its gradient to `values_bar`.

    `direct` holds the sampler's position and the gradient in it. A likelihood that is not Gaussian
    reads the first, and adds to the second.
    """
    basis, given, bar = work.basis, work.given, work.bars.scheme
    scheme, indices, n = basis.scheme, basis.indices, len(basis.scheme.size)
    read_prior(values, indices, given.law, given.dynamics)
    valid = read_channels(n, values, site_indices(indices), given.readings, 0)
    if not (valid and are_dynamics(given.dynamics)):
        return -np.inf
    copy_to_alike_rows(indices.site_first, given.readings, 0)
    clear_representatives(indices.site_first, given.readings, 0)
    take_parameters(values, given.dynamics.initial, basis)
    for cell in range(len(bar.closure)):
        bar.closure[cell] = 0.0
    total = propose_all(
        scheme, basis.linear, work.sites, basis.path, work.backward, work.guided, work.drawing[0]
    )
    if len(basis.likelihood.cells) and abs(total) < np.inf:
        total += _correction(work, direct[0], direct[1])
    if not abs(total) < np.inf:
        return -np.inf
    pull_back_guided_proposal(
        scheme, basis.linear, work.sites, basis.path, work.backward, work.guided, work.bars
    )
    for cell in range(len(bar.closure)):
        values_bar[basis.closure[cell]] += bar.closure[cell]
    for cell in range(given.dynamics_bar.coefficients.size):
        given.dynamics_bar.coefficients.flat[cell] = 0.0  # The field has replaced them.
    return with_path_prior(total, values, given, values_bar)
