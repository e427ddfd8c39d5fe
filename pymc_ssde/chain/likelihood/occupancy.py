"""This module holds the terms that depend on the share of an exposure spent in each mode."""

from collections.abc import Sequence

import numpy as np

from pymc_ssde.chain.likelihood.term import LikelihoodTerm
from pymc_ssde.chain.state.layout import Layout
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.reading.terms import Kind, Term


class Occupancy(LikelihoodTerm):
    """Stands for the terms that depend on the occupancy but not on y, other than those `without`.

    They depend on the jumps between the nodes, which neither a site nor a table can express. So the
    system knows nothing of them, and all of their log-likelihood is in the ratio.
    """

    is_exact = False

    def __init__(self, layout: Layout, without: Sequence[Term] = ()) -> None:
        lasting = [term for term in layout.terms.of_kind(Kind.BY_EXPOSURE) if term not in without]
        super().__init__(layout, [term for term in lasting if not layout.terms.uses_states(term)])

    def log_ratio(self, current: OpenPoint) -> np.ndarray:
        return self.by_row(self.layout.showing(current.point, current.path))
