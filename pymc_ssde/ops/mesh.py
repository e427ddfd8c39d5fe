"""This module cuts the gaps between the observation times of a `HybridSDE` into steps.

A gap of length g is cut into ⌈g / dt⌉ equal steps, whose ends form the *mesh*. They are `Rows` like
the times that they were made from, with the same groups and known jumps, so every kernel serves
both. `Timeline.mesh` builds the mesh of a model, and a forecast has one of its own.
"""

from typing import NamedTuple

import numpy as np

from pymc_ssde.kernels.linalg.arrays import Rows, Sites


def count_steps(times: np.ndarray, dt: float) -> np.ndarray:
    """Return the number of steps in the gap before each row, which is 0 at a tie or a start."""
    return np.ceil(np.maximum(np.diff(times, prepend=0.0), 0.0) / dt * (1 - 1e-9))


def _on_nodes(rows: Rows, nodes: np.ndarray, times: np.ndarray) -> Rows:
    """Carry the groups, the known jumps and the averages of some rows over to finer `times`."""
    opening = np.searchsorted(nodes, np.arange(len(times)), "right") - 1
    entered = np.full(len(times) if len(rows.entered) else 0, -1)
    np.maximum.at(entered, nodes[: len(rows.entered)], rows.entered)
    return rows._replace(
        times=times,
        first=np.append(nodes[rows.first[:-1]], len(times)),
        rate_group=rows.rate_group[opening],
        sde_group=rows.sde_group[opening],
        entered=entered,
        averaged_for=times - rows.times[opening] if rows.coupling else np.zeros(0),
    )


class Mesh(NamedTuple):
    """Holds the nodes that cut each gap between rows into equal steps. Tied rows share a node."""

    rows: Rows  # the nodes, whose `sde_group` is the row of the inputs that hold after each
    nodes: np.ndarray  # the node of each sorted row
    origins: np.ndarray  # (S,) the time that the user's functions see as each series starts
    clock: np.ndarray  # the time that they see in the middle of the step that leaves each node
    dt: float
    longest: float  # the length of the longest step

    @classmethod
    def through(cls, rows: Rows, origins: np.ndarray, dt: float) -> "Mesh":
        """Build the mesh through some rows, whose `sde_group` says which inputs hold after each."""
        times, counts = rows.times, count_steps(rows.times, dt).astype(np.int64)
        counts[rows.first[:-1]] = 1
        nodes, owners = np.cumsum(counts) - 1, np.repeat(np.arange(len(times)), counts)
        left = (nodes[owners] - np.arange(len(owners))) / counts[owners]
        fine = _on_nodes(rows, nodes, times[owners] - left * np.diff(times, prepend=0.0)[owners])
        steps = np.maximum(np.diff(fine.times, append=0.0), 0.0)
        clock = np.repeat(origins, np.diff(fine.first)) + fine.times + steps / 2
        return cls(fine, nodes, origins, clock, dt, float(steps.max() or dt))

    @property
    def steps(self) -> np.ndarray:
        """Return the length of the step that leaves each node, which is 0 at a series' end."""
        return np.maximum(np.diff(self.rows.times, append=0.0), 0.0)

    def gaps(self) -> np.ndarray:
        """Return for each node the last row that lies at or before it."""
        return np.searchsorted(self.nodes, np.arange(len(self.clock)), "right") - 1

    def by_node(self, first: np.ndarray) -> np.ndarray:
        """Convert the offsets at which each row's items start in a list into those of each node."""
        return first[np.searchsorted(self.nodes, np.arange(len(self.clock) + 1))]

    def sites_of(self, sites: Sites, first: np.ndarray | None = None) -> Sites:
        """Return the observations of the rows, attached to the nodes of the mesh instead.

        `first` is their offsets `by_node`, if the caller has kept those.
        """
        terms = sites.mode_terms
        if len(terms):
            np.add.at(
                terms := np.zeros((len(self.clock), terms.shape[1])), self.nodes, sites.mode_terms
            )
        return Sites(self.by_node(sites.first) if first is None else first, sites.channels, terms)

    def time_at(self, node: int) -> str:
        """Return the user's time at a node, as text for a message."""
        return f"t = {self.clock[node] - self.steps[node] / 2:.6g}"
