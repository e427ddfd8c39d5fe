"""A model's expressions at each draw of a trace. Nothing is compiled, so there is no wait."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ssde.kernels.densities.assembly import SystemIndices, assemble
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.packing.packed_process import PackedProcess
from pymc_ssde.packing.values import ZERO, ValuePacker
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.fitted_data import other_model, require_no_data_lost
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term, names_of
from pymc_ssde.symbolic.evaluation import stabilised, value_of
from pymc_ssde.symbolic.graph import Point


class Expressions:
    """Evaluates tensors in the value variables, which the trace must hold unless they are `given`.

    They are left `as_written` for a caller that will give values for parts of their graph.
    """

    def __init__(
        self, fit: Fit, tensors: Iterable[Variable], given: Iterable = (), as_written: bool = False
    ) -> None:
        self._tensors, self._examples = list(tensors), fit.examples
        self._tensors = self._tensors if as_written else stabilised(self._tensors)
        needed = fit.graph.needs(*self._tensors).difference(given)
        self._draws = {value: fit.array(value.name) for value in fit.examples if value in needed}

    def at(self, index: int, given: Mapping | None = None) -> list[np.ndarray]:
        """`given` has values for inputs that do not come from the trace."""
        drawn = {value: np.asarray(a[index], value.dtype) for value, a in self._draws.items()}
        known = {**self._examples, **drawn, **(given or {})}
        return [value_of(tensor, known) for tensor in self._tensors]


class Points:
    """The draws of a trace, as far as some compiled terms need them."""

    def __init__(self, fit: Fit, terms: ProcessTerms, chosen: Sequence[Term]) -> None:
        needed = terms.needs(*chosen)
        self._draws = {v.name: fit.array(v.name) for v in fit.examples if v in needed}

    def at(self, index: int) -> Point:
        return {name: draws[index] for name, draws in self._draws.items()}


class Values:
    """The vector of a finished `ValuePacker`, of which the places in `used` follow the draws."""

    def __init__(
        self, fit: Fit, leaves: list[Variable], values: np.ndarray, used: Sequence[np.ndarray]
    ) -> None:
        wanted = np.zeros(len(values), bool)
        for places in used:
            wanted[places] = True
        self._values, self._spans, start = values, {}, 0
        for leaf in leaves:
            example = np.ravel(fit.graph.value(leaf))
            span = slice(start, start + len(example))
            values[span], start = example, span.stop
            if wanted[span].any():
                self._spans[leaf] = span
        self._leaves = Expressions(fit, self._spans)

    def at(self, index: int) -> np.ndarray:
        for span, value in zip(self._spans.values(), self._leaves.at(index), strict=True):
            self._values[span] = np.ravel(value)
        return self._values


class Parameters:
    """Tensors in the random variables. Their broadcasting and stacking is done once.

    With `entries`, the tensors are in the value variables, and only those positions are taken.
    """

    def __init__(
        self, fit: Fit, tensors: Sequence[Variable], entries: Sequence[np.ndarray] | None = None
    ) -> None:
        packer = ValuePacker(fit.graph)
        if entries is None:
            places = [packer.locate(item) for item in fit.model.replace_rvs_by_values(tensors)]
        else:
            places = [packer.locate(t).ravel()[at] for t, at in zip(tensors, entries, strict=True)]
        leaves, values, final = packer.finish([*places, np.array([ZERO])])
        self._places = [np.ascontiguousarray(final[part]) for part in places]
        self._values = Values(fit, leaves, values, self._places)

    def at(self, index: int) -> list[np.ndarray]:
        values = self._values.at(index)
        return [values[places] for places in self._places]


def valid_system(values: np.ndarray, indices: SystemIndices, table: np.ndarray) -> SwitchingSystem:
    system, valid = assemble(values, indices, table)
    if not valid:
        raise other_model("its draws give negative rates, variances or noise levels")
    return system


class GaussianModel:
    """The linear Gaussian model that is left of a process once its path and parameters are given.

    `refusal` is the error's text, with `{terms}` in it, for a model that leaves none. The law of
    the jumps follows the draws only `with_law`.
    """

    def __init__(self, fit: Fit, refusal: str, with_law: bool = False) -> None:
        point = {value.name: example for value, example in fit.examples.items()}
        self.terms = terms = ProcessTerms(fit.model, fit.process, point)
        others = terms.of_kind(Kind.BY_ROW, Kind.BY_EXPOSURE, Kind.ACROSS_ROWS)
        if names := names_of([term for term in others if terms.uses_states(term)]):
            raise ValueError(refusal.replace("{terms}", names))
        require_no_data_lost(fit.idata, fit.model)
        packed = PackedProcess(terms)
        self.indices = indices = packed.indices
        self.channels = packed.channels
        used = [indices.coefficients, indices.initial, indices.sources]
        used += [indices.rates, indices.init_probs] * with_law
        self._values = Values(fit, packed.leaves, packed.constants(), used)

    def at(self, index: int) -> SwitchingSystem:
        mode_terms = np.zeros((0, self.terms.process.n_modes))
        return valid_system(self._values.at(index), self.indices, mode_terms)
