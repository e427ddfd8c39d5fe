"""This module runs the forward-backward algorithm over the weighted endpoint classes of the gaps.

Their weights take the part of transition matrices, so the modes at the nodes are a hidden Markov
model. `kernels.exposures.endpoint_classes` explains the weights.
"""

import numpy as np
from scipy.special import logsumexp

from pymc_ssde.kernels.exposures.endpoint_classes import EndpointClasses
from pymc_ssde.kernels.hmm.mode_filters import weights_after, weights_before
from pymc_ssde.kernels.linalg.arrays import JumpLaw, Rows


class GapTables:
    """Filters and smooths the modes at the nodes, for one set of weighted candidates.

    `table` (N, K) holds the log-likelihood of the data that depend on the mode at a node alone.
    """

    def __init__(
        self, law: JumpLaw, rows: Rows, table: np.ndarray, endpoint_classes: EndpointClasses
    ) -> None:
        self._rows, self._table, self.endpoint_classes = rows, table, endpoint_classes
        self._entered = nodes = np.flatnonzero(rows.entered >= 0)
        self._transitions, self._entry_rates = (
            endpoint_classes.totals,
            np.zeros((0, table.shape[1])),
        )
        if len(nodes):
            with np.errstate(divide="ignore"):
                rates = np.log(law.rates[rows.rate_group[nodes - 1], :, rows.entered[nodes]])
            self._transitions, self._entry_rates = endpoint_classes.totals.copy(), rates
            self._transitions[nodes] = -np.inf
            entering = logsumexp(endpoint_classes.totals[nodes] + rates[:, None], axis=2)
            self._transitions[nodes, :, rows.entered[nodes]] = entering
        self._before = weights_before(law, rows, self._transitions, table)
        self._filtered = self._before + table

    def by_node(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's log-density given earlier data, and probabilities (N, K) of modes.

        The probabilities are those of the mode at the node before, given the data up to this node.
        """
        totals = np.logaddexp.reduce(self._filtered, axis=1)
        earlier = np.roll(totals, 1)
        earlier[self._rows.first[:-1]] = 0.0
        onward = np.logaddexp.reduce(self._transitions + self._table[:, None], axis=2)
        with np.errstate(invalid="ignore", over="ignore"):
            shares = np.exp(np.roll(self._filtered, 1, axis=0) + onward - totals[:, None])
            shares[self._rows.first[:-1]] = 0.0
            return np.where(totals > -np.inf, totals - earlier, -np.inf), np.nan_to_num(shares)

    def cavities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three arrays of log-weights, each given all data but those that it would predict.

        The first (N, C) weighs each recorded candidate for the gap before a node. The others (N, K)
        are the cavity of the mode at a node and its unbound cavity, as in
        `kernels.hmm.mode_filters`.
        """
        rows, nodes, record = self._rows, self._entered, self.endpoint_classes.record
        after = weights_after(rows, self._transitions, self._table)
        earlier, onward = np.roll(self._filtered, 1, axis=0), self._table + after
        onward[nodes] = self._entry_rates + onward[nodes, rows.entered[nodes], None]
        of_endpoint_classes = (
            earlier[:, record.endpoint_classes[:, 0]]
            + record.logs.T
            + onward[:, record.endpoint_classes[:, 1]]
        )
        of_endpoint_classes[rows.first[:-1]] = 0.0  # An entry there depends on no exposure.
        unbound = self._before.copy()
        unbound[nodes] = np.logaddexp.reduce(
            earlier[nodes, :, None] + self.endpoint_classes.totals[nodes], 1
        )
        return np.ascontiguousarray(of_endpoint_classes), self._before + after, unbound + after
