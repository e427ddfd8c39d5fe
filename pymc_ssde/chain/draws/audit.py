"""Check, as a model is sampled, that the density which the kernels use is the model's own.

The kernels do not run the model's graph, but what was read from it. That reading rests on proofs
about the graph, and a gap in one would give a wrong posterior that looks right. So each *term* (the
log-density of one variable or potential), as the moves compute it, is compared with the term as
PyMC wrote it, at whole points of the model. If they agree in value, they agree in every change that
a move acts on.

Each comparison is a `_Claim`. PyMC's side is first evaluated without compiling. A claim that looks
false is then tested against the compiled graph, and only if it fails again does sampling stop.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.chain.likelihood.combined import random_states
from pymc_ssde.chain.parameters.marginal import TermSum
from pymc_ssde.chain.parameters.parameter_sampler import ParameterSampler
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.imputation import known_entries
from pymc_ssde.chain.state.memory import ChainState, OpenPoint
from pymc_ssde.kernels.ctmc.paths import encode, path_through
from pymc_ssde.kernels.jit.interrupts import holding_interrupts
from pymc_ssde.kernels.linalg.arrays import LOADING, VALUE, VARIANCE, Path, SwitchingSystem
from pymc_ssde.ops.hybrid import Hybrid
from pymc_ssde.packing.packed_process import channel_rows
from pymc_ssde.reading.neighbours import Neighbours
from pymc_ssde.reading.terms import Term, names_of
from pymc_ssde.symbolic.evaluation import value_of
from pymc_ssde.symbolic.graph import Point, values_at

_TOLERANCE = 1e-3  # An entry may differ by so many nats, plus this share of itself.
_WILD = 1e12  # A log-density of this size says nothing.
_POSSIBLE = -30.0  # Below this log-density, a probability may round to zero.
_MAX_JUMPS = 64  # A random path for the audit has at most so many jumps.
_NUDGES = {"float64": 1e-9, "float32": 1e-3}  # relative changes that stir up the rounding errors


class _Claim(NamedTuple):
    """Asserts that the sampler's numbers, `found`, equal the model's `written` tensors.

    With `bins`, the entries of the tensors are first summed by bin.
    """

    what: str
    found: np.ndarray
    written: list[Variable]
    bins: np.ndarray | int | None = None  # one number for a sum of all
    floor: float = 1.0  # the size below which errors are judged as they are, not as shares
    terms: Sequence[Term] = ()  # the terms that are summed, among which to look for a culprit
    share: float = _TOLERANCE  # the relative error that an entry may have

    def arranged(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Flatten the values of the written tensors, and sum them by bin, to match `found`."""
        flat = np.concatenate([np.zeros(0), *map(np.ravel, values)])
        if self.bins is None:
            return flat
        return np.bincount(np.broadcast_to(self.bins, flat.shape), flat, len(self.found))

    def fails(self, expected: np.ndarray, noise: float = 0.0) -> bool:
        """Tell whether `found` differs from `expected` by more than the tolerance plus `noise`."""
        if expected.shape != self.found.shape:
            return True
        tame = np.abs(self.found) < _WILD
        # One impossible entry can make PyMC give up on the whole variable.
        judged = tame if tame.all() else tame & (np.abs(expected) < _WILD)
        slack = _TOLERANCE * self.floor + self.share * np.abs(self.found) + noise
        wrong = judged & (np.abs(expected - self.found) > slack)
        return bool((wrong | (np.isneginf(self.found) & (expected > _POSSIBLE))).any())


def _by_term(terms: Sequence[Term], entries: np.ndarray) -> Iterator[_Claim]:
    """Yield a claim for each term, given the entries of all terms laid end to end."""
    for term in terms:
        count = np.asarray(term.pairs if term.rows is None else term.rows).size
        yield _Claim(f"the density of {term.name}", entries[:count], term.written)
        entries = entries[count:]


def _normal_log_density(residuals: np.ndarray, cov: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the marginal normal log-density of the `kept` entries of each vector."""
    cov = np.where(kept[..., :, None] & kept[..., None, :], cov, np.eye(kept.shape[-1]))
    residuals = np.where(kept, residuals, 0.0)
    squares = (residuals * np.linalg.solve(cov, residuals[..., None])[..., 0]).sum(-1)
    return -0.5 * (squares + np.linalg.slogdet(cov)[1] + kept.sum(-1) * np.log(2 * np.pi))


class Audit:
    """Compares the terms behind the moves of a process, and some `sums` of terms, with the model.

    It draws on no chain's generator, and changes nothing that a move depends on.
    """

    def __init__(self, route: Route, sums: Sequence[ParameterSampler | TermSum] = ()) -> None:
        self._route, self._terms, self._sums = route, route.terms, sums
        self.process, self._rng = route.layout.number, np.random.default_rng(0)

    @holding_interrupts
    def around(self, point: Point, chain: ChainState, neighbours: Neighbours) -> None:
        """Run the audit at parameters scattered around `point`, each with a random path."""
        for other in neighbours.scattered(point, self._rng):
            self.at(other, chain, self._any_path())

    def at(self, point: Point, chain: ChainState, path: Path | None = None) -> int:
        """Run the audit at one point, with y drawn afresh, and raise `SamplingError` on a mismatch.

        Return how many comparisons the point allowed in full.
        """
        route, terms = self._route, self._terms
        with np.errstate(all="ignore"):
            try:
                current = route.open(point, chain)
                current.path = path or current.path
                system = route.likelihood.system(current, mode_terms=False)
                if route.process.diffusions:
                    current.states = random_states(system, current, self._rng)
                point = self._whole(current)
                claims = list(self._claims(point, current, system))
            except Exception:  # The moves report a point that cannot be evaluated, if they meet it.
                return 0
            known = values_at(terms.graph.inputs, point)
            for claim in claims:
                if self._looks_false(claim, known) and self._is_false(claim, point):
                    raise self._error(claim, point)
        return sum(bool((np.abs(claim.found) < _WILD).all()) for claim in claims)

    def _any_path(self) -> Path | None:
        """Return a random path that fits in the point, or None if the process is not free."""
        process, capacity = self._route.process, self._route.layout.storage.max_entries
        if not process.is_free:
            return None
        n_rows, jumps = (
            process.timeline.n_nodes,
            min(capacity - process.timeline.n_series, _MAX_JUMPS),
        )
        visit = np.searchsorted(np.sort(self._rng.integers(n_rows, size=jumps)), np.arange(n_rows))
        modes = self._rng.integers(process.n_modes, size=jumps + 1)[visit]
        return path_through(modes, process.rows)

    def _whole(self, current: OpenPoint) -> Point:
        """Return the point of the model that `current` stands for, with its modes and path."""
        route, terms = self._route, self._terms
        point = route.layout.showing(current.point, states=current.states)
        point |= {item.name: value for item, value in terms.along(current.path).items()}
        if terms.path is not None:
            entries = max(route.layout.storage.max_entries, len(current.path.times))
            point[terms.path.name] = encode(current.path, np.zeros((entries + 1, 2)))
        return point

    def _claims(
        self, point: Point, current: OpenPoint, system: SwitchingSystem
    ) -> Iterator[_Claim]:
        """Yield a claim for everything that the moves compute in place of the model's graph."""
        route = self._route
        yield from self._on_parameters(system)
        if route.process.hybrid is not None:
            yield self._on_field(route.process.hybrid, current)
        yield from self._on_needs(point)
        yield from self._on_total(point)
        for term in route.layout.packed.channels:
            yield self._on_channels(term, point, current, system)
        for part in route.likelihood.parts:
            yield from _by_term(part.terms, part.entries(point, current, self._rng))
        if tied := route.likelihood.across_terms:
            for term, found in zip(tied, route.likelihood.across_rows(point), strict=True):
                yield _Claim(f"the density of {term.name}", found[None], term.written, 0)
        for own in self._sums:
            written = [logp for term in own.terms for logp in term.written]
            what = f"the density of {names_of(own.terms)}"
            yield _Claim(what, np.array([own.density_of_terms(point)]), written, 0, terms=own.terms)

    def _on_parameters(self, system: SwitchingSystem) -> Iterator[_Claim]:
        """Claim that the kernels get the model's own parameters of z and y.

        The densities of z and y are the same kernels on both sides, so their arguments decide.
        """
        process, dynamics, n = self._route.process, system.dynamics, self._route.process.n

        def claim(name: str, owner: str, found: np.ndarray, tensor: Variable) -> _Claim:
            floor = _TOLERANCE * np.abs(found).max()
            return _Claim(f"`{name}` of {owner}", found.ravel(), [tensor], floor=floor)

        def split(triples: np.ndarray, at: slice) -> list[np.ndarray]:
            left, middle, right = np.split(triples, [n * n, n * n + n], axis=-1)
            left, right = (part.reshape(*part.shape[:-1], n, n) for part in (left, right))
            return [left[..., at, at], middle[..., at], right[..., at, at]]

        written = self._terms.written_inputs
        if process.is_free:
            rates, init_probs = (written[tensor] for tensor in process.law)
            yield claim("rates", process.name, system.law.rates, rates)
            yield claim("init_probs", process.name, system.law.init_probs, init_probs)
        coefficients = dynamics.coefficients.reshape(len(process.groups), process.n_modes, -1)
        initial = dynamics.initial.reshape(process.timeline.n_series, -1, coefficients.shape[2])
        for diffusion, group in zip(process.diffusions, process.groups.T, strict=False):
            tensors = [written[tensor] for tensor in diffusion.parameters]
            tensors[:3] = [tensor[group] for tensor in tensors[:3]]
            layers = np.arange(initial.shape[1]) % tensors[3].type.shape[1]
            tensors[3:] = [tensor[:, layers] for tensor in tensors[3:]]
            found = split(coefficients, diffusion.axes) + split(initial, diffusion.axes)[1:]
            for name, own, tensor in zip(diffusion.parameters._fields, found, tensors, strict=True):
                yield claim(name, diffusion.rv.name, own, tensor)

    def _on_field(self, hybrid: Hybrid, current: OpenPoint) -> _Claim:
        """Claim that a nonlinear SDE's functions are the model's own, at the middle row."""
        route, [closure] = self._route, self._terms.process.diffusions[0].closure
        row = len(hybrid.mesh.nodes) // 2
        node, state = hybrid.mesh.nodes[row], current.states[row]
        given = route.layout.packed.coefficients(route.likelihood.values(current))
        [found] = hybrid.outputs(given.closure, [node], np.array([state]))
        written = hybrid.written_outputs(self._terms.written_inputs[closure], node, state)
        floor = _TOLERANCE * np.abs(found[np.isfinite(found)]).max(initial=0.0)
        return _Claim(
            f"`drift`, `rates` or the noise of {hybrid.name}", found, [written], floor=floor
        )

    def _on_total(self, point: Point) -> Iterator[_Claim]:
        """Claim that the terms add up to the model's density, so that none is lost or repeated."""
        known = values_at(self._terms.graph.inputs, point)
        parts = [logp for term in self._terms.all for logp in (*term.written, *term.summed_out)]
        with contextlib.suppress(ParameterValueError):  # The point then has no density.
            found = sum(np.sum(value_of(logp, known), dtype=np.float64) for logp in parts)
            what = "the total density of the model"
            yield _Claim(what, np.array([found], np.float64), self._terms.total, 0, share=1e-6)

    def _on_needs(self, point: Point) -> Iterator[_Claim]:
        """Claim that a term does not depend on a variable of which it seems to use the shape."""
        graph = self._terms.graph
        known = values_at(graph.inputs, point)
        for term in self._terms.all:
            if idle := (known.keys() & ancestors(term.logps)) - self._terms.needs(term):
                other = known | {variable: graph.value(variable) for variable in idle}
                found = np.array([sum(np.sum(value_of(logp, other)) for logp in term.logps)])
                yield _Claim(f"the density of {term.name}", found, term.written, 0)

    def _on_channels(
        self, term: Term, point: Point, current: OpenPoint, system: SwitchingSystem
    ) -> _Claim:
        """Claim that a Gaussian term's scalar observations give its log-density at each row."""
        assert term.rows is not None
        route, layers = self._route, system.sites.channels
        own = route.layout.channels[term]
        rows = channel_rows(route.layout.indices)[own]
        channels = layers[point[self._terms.modes.name][rows] % len(layers), own]
        means = (channels[:, LOADING : LOADING + self._route.process.n] * current.states[rows]).sum(
            1
        )
        deviances = (channels[:, VALUE] - means) ** 2 / channels[:, VARIANCE]
        logps = -0.5 * (deviances + np.log(2 * np.pi * channels[:, VARIANCE]))
        found = np.bincount(rows, logps, len(current.states))
        if term.ends_in_free:
            found += np.bincount(term.rows.ravel(), self._of_missing(term, point), len(found))
        return _Claim(f"the density of {term.name}", found, term.written, term.rows.ravel())

    def _of_missing(self, term: Term, point: Point) -> np.ndarray:
        """Return the log-density of each vector's missing entries, given its other entries."""
        assert term.free is not None
        known, values = values_at(self._terms.graph.inputs, point), known_entries(self._terms, term)
        assert values is not None
        mean, cov = (value_of(tensor, known) for tensor in term.parameters)
        seen = ~np.isnan(values)
        values[~seen] = point[term.free.name]
        whole, part = (_normal_log_density(values - mean, cov, k) for k in (seen | True, seen))
        return np.ravel(whole - part)

    def _looks_false(self, claim: _Claim, known: dict) -> bool:
        """Tell whether a claim fails when the model is evaluated without compiling.

        That is quick, but lacks the rewrites that keep extreme values precise, so it can be wrong.
        """
        try:
            return claim.fails(claim.arranged([value_of(t, known) for t in claim.written]))
        except ParameterValueError:
            return claim.fails(np.full_like(claim.found, -np.inf))
        except Exception:
            return True

    def _is_false(self, claim: _Claim, point: Point) -> bool:
        """Tell whether a claim fails against the compiled model, beyond its rounding error."""
        graph, key = self._terms.graph, (claim.what, "as written")
        inputs = graph.inputs
        if key not in self._route.layout.compiled:
            self._route.layout.compiled[key] = compile_graph(
                inputs, claim.written, on_unused_input="ignore"
            )
        function, values = self._route.layout.compiled[key], values_at(graph.inputs, point)

        def nudged(variable: Variable) -> np.ndarray:
            """Return a variable's value with a tiny random change, to expose rounding error."""
            size = 0.0 if variable in self._terms.paths else _NUDGES.get(variable.dtype, 0.0)
            factors = 1 + size * self._rng.standard_normal(values[variable].shape)
            return np.asarray(values[variable] * factors, variable.dtype)

        with contextlib.suppress(Exception):  # As in `at`.
            expected = claim.arranged(function(*values.values()))
            others = [claim.arranged(function(*map(nudged, inputs))) for _ in range(4)]
            noise = np.nan_to_num(np.abs(np.array(others) - expected), posinf=0.0).max(initial=0)
            return claim.fails(expected, 10 * noise)
        return False

    def _error(self, claim: _Claim, point: Point) -> SamplingError:
        """Return the error for a false claim, naming the term at fault if one can be found."""
        for term in claim.terms:
            found = np.array([TermSum(self._route, [term]).density_of_terms(point)])
            alone = _Claim(f"the density of {term.name}", found, term.written, 0)
            if self._is_false(alone, point):
                return self._error(alone, point)
        return SamplingError(
            f"The sampler's value for {claim.what} differs from the model's own, so the posterior "
            "would be wrong. If it uses an Op of your own, check that the Op gives the same "
            "result on every call and under Numba. Otherwise write the expression another way, "
            "and please report this model as a fault in pymc_ssde."
        )
