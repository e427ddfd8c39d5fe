"""This module evaluates a model's expressions at each draw of a trace.

No graph is compiled, so there is no wait. Each class has a method `at`, which takes the number of a
draw, counted through all chains.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.kernels.densities.assembly import SystemIndices, assemble
from pymc_ssde.kernels.hybrid.scheme import Scheme
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.packing.packed_process import PackedProcess
from pymc_ssde.packing.values import ZERO, ValuePacker
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.fitted_data import other_model, require_no_data_lost
from pymc_ssde.reading.terms import ProcessTerms, Term
from pymc_ssde.symbolic.evaluation import stabilised, value_of
from pymc_ssde.symbolic.graph import Point


class Expressions:
    """Evaluates tensors that are written in the model's value variables.

    The trace must hold those variables unless they are `given`. The tensors are rewritten for
    numerical stability, unless `as_written` is true; a caller needs that to give values for inner
    parts of their graph.
    """

    def __init__(
        self, fit: Fit, tensors: Iterable[Variable], given: Iterable = (), as_written: bool = False
    ) -> None:
        self._tensors, self._examples = list(tensors), fit.examples
        self._tensors = self._tensors if as_written else stabilised(self._tensors)
        needed = fit.graph.needs(*self._tensors).difference(given)
        self._draws = {value: fit.array(value.name) for value in fit.examples if value in needed}

    def at(self, index: int, given: Mapping | None = None) -> list[np.ndarray]:
        """Return each tensor at one draw. `given` has the inputs that the trace does not supply."""
        drawn = {value: np.asarray(a[index], value.dtype) for value, a in self._draws.items()}
        known = {**self._examples, **drawn, **(given or {})}
        return [value_of(tensor, known) for tensor in self._tensors]


class Points:
    """Supplies the draws of those variables that the `chosen` terms of the log-density need."""

    def __init__(self, fit: Fit, terms: ProcessTerms, chosen: Sequence[Term]) -> None:
        needed = terms.needs(*chosen)
        self._draws = {v.name: fit.array(v.name) for v in fit.examples if v in needed}

    def at(self, index: int) -> Point:
        """Return one draw, as a dict from names to values."""
        return {name: draws[index] for name, draws in self._draws.items()}


class Values:
    """Fills the flat vector of a finished `ValuePacker` with the values of a draw.

    Only the expressions behind the indices in `used` are evaluated for each draw.
    """

    def __init__(
        self, fit: Fit, leaves: list[Variable], values: np.ndarray, used: Sequence[np.ndarray]
    ) -> None:
        wanted = np.zeros(len(values), bool)
        for positions in used:
            wanted[positions] = True
        self._values, self._spans, start = values, {}, 0
        for leaf in leaves:
            example = np.ravel(fit.graph.value(leaf))
            span = slice(start, start + len(example))
            values[span], start = example, span.stop
            if wanted[span].any():
                self._spans[leaf] = span
        self._leaves = Expressions(fit, self._spans)

    def at(self, index: int) -> np.ndarray:
        """Return the vector at one draw. The next call overwrites it."""
        for span, value in zip(self._spans.values(), self._leaves.at(index), strict=True):
            self._values[span] = np.ravel(value)
        return self._values


class Parameters:
    """Evaluates tensors that are written in the model's random variables.

    Their broadcasting and stacking is worked out once, and not for each draw. If `entries` is
    given, the tensors are written in the value variables, and only those flat positions are taken.
    """

    def __init__(
        self, fit: Fit, tensors: Sequence[Variable], entries: Sequence[np.ndarray] | None = None
    ) -> None:
        packer = ValuePacker(fit.graph)
        if entries is None:
            positions = [packer.locate(item) for item in fit.model.replace_rvs_by_values(tensors)]
        else:
            positions = [
                packer.locate(t).ravel()[at] for t, at in zip(tensors, entries, strict=True)
            ]
        leaves, values, final = packer.finish([*positions, np.array([ZERO])])
        self._positions = [np.ascontiguousarray(final[part]) for part in positions]
        self._values = Values(fit, leaves, values, self._positions)

    def at(self, index: int) -> list[np.ndarray]:
        """Return each tensor at one draw."""
        values = self._values.at(index)
        return [values[positions] for positions in self._positions]


def valid_system(values: np.ndarray, indices: SystemIndices, table: np.ndarray) -> SwitchingSystem:
    """Assemble the kernels' arrays from a vector of values, and refuse invalid parameters."""
    system, valid = assemble(values, indices, table)
    if not valid:
        raise other_model("its draws give negative rates, variances or noise levels")
    return system


class GaussianModel:
    """Supplies the linear Gaussian model that y follows given the path and the parameters.

    It has the Gaussian ones among its `terms`, and the caller sees to any others. The rates and the
    initial probabilities follow the draws only if `with_law` is true. For a `HybridSDE` they always
    do, and the dynamics are those of `scheme`.
    """

    def __init__(self, fit: Fit, with_law: bool = False) -> None:
        point = {value.name: example for value, example in fit.examples.items()}
        self.terms = terms = ProcessTerms(fit.model, fit.process, point)
        require_no_data_lost(fit.idata, fit.model)
        self._packed = packed = PackedProcess(terms)
        self.indices = indices = packed.indices
        self.channels = packed.channels
        used = [indices.coefficients, indices.initial, indices.sources, packed.closure]
        used += [indices.rates, indices.init_probs] * (with_law or fit.process.hybrid is not None)
        self._values = Values(fit, packed.leaves, packed.constants(), used)

    def at(self, index: int) -> SwitchingSystem:
        """Return the process and its Gaussian observations as arrays, at one draw."""
        mode_terms = np.zeros((0, self.terms.process.n_modes))
        return valid_system(self._values.at(index), self.indices, mode_terms)

    def scheme(self, index: int) -> Scheme:
        """Return the steps of the process's `HybridSDE`, at one draw."""
        hybrid = self.terms.process.hybrid
        assert hybrid is not None
        return hybrid.scheme(self._packed.coefficients(self._values.at(index)))
