"""This module cuts the gaps between the observation times of a `HybridSDE` into steps.

A *row* is one observation time of one series. A gap of length g between two rows is cut into ⌈g /
dt⌉ equal steps. The ends of the steps are the *nodes*, and together they form the *mesh*.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.linalg.arrays import Rows, Sites


def count_steps(times: np.ndarray, dt: float) -> np.ndarray:
    """Return the number of steps in the gap before each row, which is 0 at a tie or a start."""
    return np.ceil(np.maximum(np.diff(times, prepend=0.0), 0.0) / dt * (1 - 1e-9))


class Mesh(NamedTuple):
    """Holds the nodes that cut each gap between rows into equal steps. Tied rows share a node."""

    rows: Rows  # the times of the nodes, and where each series starts among them
    nodes: np.ndarray  # the node of each sorted row
    origins: np.ndarray  # (S,) the time that the user's functions see as each series starts
    clock: np.ndarray  # the time that they see in the middle of the step that leaves each node
    dt: float
    longest: float  # the length of the longest step

    @classmethod
    def through(
        cls, times: np.ndarray, first: np.ndarray, origins: np.ndarray, dt: float
    ) -> "Mesh":
        """Build the mesh through sorted `times`, among which each series starts at `first`."""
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
        """Return the length of the step that leaves each node, which is 0 at a series' end."""
        return np.maximum(np.diff(self.rows.times, append=0.0), 0.0)

    def by_node(self, first: np.ndarray) -> np.ndarray:
        """Convert the offsets at which each row's items start in a list into those of each node."""
        return first[np.searchsorted(self.nodes, np.arange(len(self.clock) + 1))]

    def sites_of(self, sites: Sites) -> Sites:
        """Return the observations of the rows, attached to the nodes of the mesh instead."""
        terms = sites.mode_terms
        if len(terms):
            np.add.at(
                terms := np.zeros((len(self.clock), terms.shape[1])), self.nodes, sites.mode_terms
            )
        return Sites(self.by_node(sites.first), sites.channels, terms)

    def time_at(self, node: int) -> str:
        """Return the user's time at a node, as text for a message."""
        return f"t = {self.clock[node] - self.steps[node] / 2:.6g}"
