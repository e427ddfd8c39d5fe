"""This module cuts the gaps between the rows of a `HybridSDE` into steps."""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.linalg.arrays import Rows, Sites


def count_steps(times: np.ndarray, dt: float) -> np.ndarray:
    """In the gap before each row; 0 at a tie, and where a series starts."""
    return np.ceil(np.maximum(np.diff(times, prepend=0.0), 0.0) / dt * (1 - 1e-9))


class Mesh(NamedTuple):
    """Each gap between rows, cut into equal steps. Tied rows share a node."""

    rows: Rows  # the nodes
    nodes: np.ndarray  # of the sorted rows
    origins: np.ndarray  # (S,) the time that the user's functions see as each series starts
    clock: np.ndarray  # and in the middle of the step that leaves each node
    dt: float
    longest: float  # step

    @classmethod
    def through(
        cls, times: np.ndarray, first: np.ndarray, origins: np.ndarray, dt: float
    ) -> "Mesh":
        counts = count_steps(times, dt).astype(np.int64)
        counts[first[:-1]] = 1
        nodes, owners = np.cumsum(counts) - 1, np.repeat(np.arange(len(times)), counts)
        left = (nodes[owners] - np.arange(len(owners))) / counts[owners]
        at = times[owners] - left * np.diff(times, prepend=0.0)[owners]
        starts, zeros = np.append(nodes[first[:-1]], len(at)), np.zeros(len(at), np.int64)
        steps = np.maximum(np.diff(at, append=0.0), 0.0)
        clock = np.repeat(origins, np.diff(starts)) + at + steps / 2
        return cls(
            Rows(at, starts, zeros, zeros), nodes, origins, clock, dt, float(steps.max() or dt)
        )

    @property
    def steps(self) -> np.ndarray:
        """The length of the one that leaves each node."""
        return np.maximum(np.diff(self.rows.times, append=0.0), 0.0)

    def by_node(self, first: np.ndarray) -> np.ndarray:
        """Where each node's items start, from where each row's do."""
        return first[np.searchsorted(self.nodes, np.arange(len(self.clock) + 1))]

    def sites_of(self, sites: Sites) -> Sites:
        """From those of the rows."""
        terms = sites.mode_terms
        if len(terms):
            np.add.at(
                terms := np.zeros((len(self.clock), terms.shape[1])), self.nodes, sites.mode_terms
            )
        return Sites(self.by_node(sites.first), sites.channels, terms)

    def time_at(self, node: int) -> str:
        """For a message."""
        return f"t = {self.clock[node] - self.steps[node] / 2:.6g}"
