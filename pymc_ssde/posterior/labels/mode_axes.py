"""This module finds the axes that run over the modes, and checks that they can be permuted.

The `probes` are expressions whose mode axes are known: the rates, the drift, D, the likelihood's
parameters with z held in each mode in turn, and the prior density of a variable found so far. An
axis of a variable is a mode axis if nudging its k-th slice moves only mode k of every probe. The
same probes then verify the result: permuting the variables must permute each of them.

An axis of length K(K - 1) runs over the ordered pairs of modes, as flat rates do. One of length K -
1 beside a mode axis runs over the other modes, as the targets of a jump do. Nudging cannot find
that, nor an axis over which the rates are normalised, so those are searched for when verifying.

`permuting` renumbers arrays along such axes, and explains their *listings*.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.posterior.labels.permuting import (
    Axes,
    listings_by_label,
    modes_along,
    permute_axes,
    rename_modes,
)
from pymc_ssde.posterior.labels.probes import Probe, tensors_of
from pymc_ssde.posterior.labels.schemes import scheme_orders
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.posterior.trace.hybrid import field_at_rows, rates_of
from pymc_ssde.reading.processes import find_processes

_MAX_SEARCHED = 128  # combinations of axes


class ModeAxes:
    """Finds the mode axes of a model's free variables.

    `axes` maps the name of each free variable that has mode axes to those axes, and `listings` maps
    the name of a variable to its listings. `given` is the user's `mode_axes`.
    """

    def __init__(self, fit: Fit, given: Mapping[str, Any] | None) -> None:
        self._fit, self.n_modes = fit, fit.process.n_modes
        self._path, self._rates = fit.model.rvs_to_values[fit.process.path], rates_of(fit)
        self.given = {name: self._read(name, axes) for name, axes in (given or {}).items()}
        others = [rv for rv in fit.model.free_RVs if rv not in fit.process.members]
        others = [rv for rv in others if not isinstance(rv.owner.op, JumpPathRV)]
        self._values = {rv.name: fit.model.rvs_to_values[rv] for rv in others}
        self.listings = {str(name): listings_by_label(fit, own) for name, own in fit.draws.items()}
        labelled = {tuple(own) for axes in self.listings.values() for own in axes.values()}
        self._possible_listings = [np.arange(self.n_modes), *map(np.array, sorted(labelled))]
        self.axes = {name: axes for name in self._values if (axes := self.declared(name))}
        self._process_probes = self._probe_process()
        sources = [*fit.model.basic_RVs, *fit.model.potentials]
        self._terms = {s: self._probe_term(s) for s in sources if s not in fit.process.members}
        probes = [*self._process_probes, *(p for ps in self._terms.values() for p in ps if p.axes)]
        found, self._priors = self.axes, []
        while probes or found:
            self._priors += self._probe_priors(list(found))
            probes += self._priors[len(self._priors) - len(found) :]
            unknown = [name for name in self._values if name not in self.axes | self.given]
            found = {name: axes for name in unknown if (axes := self._detect(name, probes))}
            self.axes, probes = self.axes | found, []

    def _fits(self, length: int) -> bool:
        """Tell whether an axis of this length could run over the modes or their ordered pairs."""
        return length in (self.n_modes, self.n_modes * (self.n_modes - 1))

    def _read(self, name: str, axes: Any) -> Axes:
        """Check one entry of the user's `mode_axes`, and return its axes in ascending order."""
        if name not in self._fit.draws:
            raise ValueError(f"`mode_axes` names {name!r}, which is not in `idata`. Leave it out.")
        shape, numbers = self._fit.draws[name].shape[2:], np.atleast_1d(axes).tolist()
        valid = [a for a in range(-len(shape), len(shape)) if self._fits(shape[a])]
        if any(shape[axis] == self.n_modes for axis in valid if axis in numbers):
            valid += [a for a in range(-len(shape), len(shape)) if shape[a] == self.n_modes - 1]
        if not all(isinstance(axis, int) and axis in valid for axis in numbers):
            raise ValueError(
                f"`mode_axes` gives {axes!r} for {name}, whose draws have shape {shape}. Give the "
                f"numbers of axes of that shape that run over the {self.n_modes} modes, over "
                "their ordered pairs or, beside a mode axis, over the other modes."
            )
        return tuple(sorted({axis % len(shape) for axis in numbers}))

    def declared(self, name: str) -> Axes:
        """Return the axes of a variable that `mode_axes` or a dimension "mode" points out."""
        if name in self.given:
            return self.given[name]
        if name not in self._fit.draws or len(find_processes(self._fit.model)) > 1:
            return ()
        sizes = list(self._fit.draws[name].sizes.items())[2:]
        return tuple(axis for axis, size in enumerate(sizes) if size == ("mode", self.n_modes))

    def permute(self, name: str, draws: np.ndarray, axes: Axes, order: np.ndarray) -> np.ndarray:
        """Return draws of a variable, stacked along axis 0, with mode `order[k]` moved to k."""
        listings = {axis + 1: modes for axis, modes in self.listings.get(name, {}).items()}
        return permute_axes(draws, tuple(axis + 1 for axis in axes), order, listings)

    def _probe_process(self) -> list[Probe]:
        """Return probes for the parameters of the jump process and of its SDEs."""
        process = self._fit.process
        rates, init_probs = self._rates, process.law[1]
        probes = [Probe("`rates`", rates, (1, 2)), Probe("`init_probs`", init_probs, (1,))]
        for diffusion in process.diffusions:
            for name, tensor in diffusion.parameters._asdict().items():
                # A stationary start mixes the modes, and is permuted whenever its arguments are.
                if name in diffusion.rv.owner.op.stationary:
                    continue
                axes = (1,) if tensor.type.shape[1] == self.n_modes else ()
                probes.append(Probe(f"`{name}` of {diffusion.name}", tensor, axes))
        if process.hybrid is not None:
            probes.append(Probe("`drift` or the noise", field_at_rows(self._fit)[0], (1,)))
        tensors = self._fit.model.replace_rvs_by_values([probe.tensor for probe in probes])
        probes = [p._replace(tensor=tensor) for p, tensor in zip(probes, tensors, strict=True)]
        # Constant `init_probs` are a prior, and priors may tell the modes apart. Stationary ones
        # follow the rates.
        free = self._fit.graph.needs(probes[1].tensor) and rates not in ancestors([init_probs])
        return probes if free else probes[:1] + probes[2:]

    def _probe_term(self, source: Variable) -> list[Probe]:
        """Return probes for the parameters of another variable, or else for its log-density."""
        tensors = tensors_of(self._fit, source)
        probes = [Probe(f"the distribution of {source.name}", tensor) for tensor in tensors]
        uses_z = [probe for probe in probes if self._path in self._fit.graph.needs(probe.tensor)]
        by_mode = [probe._replace(axes=(0,), in_each_mode=True) for probe in uses_z]
        return by_mode + (uses_z if source in self._fit.model.potentials else probes)

    def _probe_priors(self, names: list[str]) -> list[Probe]:
        """Return a probe for the prior log-density of each variable, whose mode axes are known."""
        model, probes = self._fit.model, []
        logps = model.logp([model[name] for name in names], sum=False) if names else []
        for name, logp in zip(names, logps, strict=True):
            axes = tuple(axis for axis in self.axes[name] if axis < logp.ndim)
            listings = self.listings.get(name, {})
            probes.append(Probe(f"the prior of {name}", logp, axes, listings=listings))
        return probes

    def _detect(self, name: str, probes: list[Probe]) -> Axes:
        """Return the mode axes that nudging reveals in a variable, and record their listings."""
        value, point = self._values[name], self._fit.examples
        probes = [p for p in probes if p.axes and value in self._fit.graph.needs(p.tensor)]
        if not probes or not value.dtype.startswith("float"):
            return ()
        axes = []
        for axis, length in enumerate(point[value].shape):
            if self._fits(length) and (listings := self._followed(value, axis, probes)):
                axes.append(axis)
                # How the model uses an axis overrules its labels, which `b[z]` ignores.
                if length == self.n_modes:
                    self.listings.setdefault(name, {})[axis] = listings[0]
            elif (pairs := self._pairs_moved(value, axis, probes)) is not None:
                axes.append(axis)
                self.listings.setdefault(name, {})[axis] = pairs
        return tuple(axes)

    def _reached(self, value: Variable, axis: int, probe: Probe) -> tuple[np.ndarray, list]:
        """Nudge each slice of an axis in turn, and find the cells of a probe that move.

        Return the slice that moved each such cell, and the cells' modes along each mode axis.
        """
        point = self._fit.examples
        example, base = point[value], probe.at(self._fit, point)
        # Uneven, so that a normalisation cannot undo it.
        uneven = np.linspace(1, 2, example.size, dtype=example.dtype).reshape(example.shape)
        step = 1e-4 * uneven * np.where(example == 0, 1, example)
        slices: np.ndarray = np.indices(example.shape, sparse=True)[axis]
        nudged = ({**point, value: example + step * (slices == k)} for k in range(slices.size))
        moved = [~np.isclose(probe.at(self._fit, p), base, 0, 0, True) for p in nudged]
        entry, *cells = np.nonzero(moved)
        return entry, [
            modes[cells[a]]
            for a in probe.axes
            for modes in modes_along(base.shape[a], self.n_modes, probe.listings.get(a))
        ]

    def _pairs_moved(self, value: Variable, axis: int, probes: list[Probe]) -> np.ndarray | None:
        """Return the listing of an axis whose slices each move one jump of their own, or None."""
        length = self._fit.examples[value].shape[axis]
        if not 1 < length <= self.n_modes * (self.n_modes - 1):
            return None
        for probe in probes:
            if len(probe.axes) < 2 and not probe.listings:
                continue
            entry, reached = self._reached(value, axis, probe)
            if len(reached) == 2:
                found = np.unique(np.array([entry, *reached])[:, reached[0] != reached[1]], axis=1)
                distinct = np.unique(found[1:], axis=1).shape[1]
                if distinct == length and np.array_equal(found[0], np.arange(length)):
                    return found[1:]
        return None

    def _followed(self, value: Variable, axis: int, probes: list[Probe]) -> list[np.ndarray]:
        """Return the listings under which each slice of an axis moves only its own mode.

        The result is empty if the axis is no mode axis, or if it moves none of the probes.
        """
        length = self._fit.examples[value].shape[axis]
        moved_any, listings = False, self._possible_listings
        for probe in probes:
            entry, reached = self._reached(value, axis, probe)
            listings = [
                listing
                for listing in listings
                if all(
                    any(np.array_equal(modes[entry], found) for found in reached)
                    for modes in modes_along(length, self.n_modes, listing)
                )
            ]
            if not listings:
                break
            moved_any |= len(entry) > 0
        return listings if moved_any else []

    def _probes_to_verify(self) -> list[Probe]:
        """Return the probes that a renaming of the modes must merely permute.

        Priors may differ by mode, so they count only where they could hide a missed axis.
        """
        point, needs = self._fit.examples, self._fit.graph.needs
        doubtful = {
            value
            for name, value in self._values.items()
            if name not in self.axes | self.given and any(map(self._fits, point[value].shape))
        }
        in_rates = needs(self._process_probes[0].tensor)
        doubtful |= {self._values[name] for name, _ in self._open_axes()} - in_rates
        terms = [p for s, ps in self._terms.items() if s.name not in self.axes for p in ps]
        priors = [p._replace(tensor=p.tensor.sum(), axes=()) for p in self._priors]
        return self._process_probes + terms + [p for p in priors if needs(p.tensor) & doubtful]

    def _open_axes(self) -> list[tuple[str, int]]:
        """Return the further axes of the variables behind the rates that could run over modes."""
        model, found = self._fit.model, []
        behind = set(ancestors([self._rates]))
        for name, value in self._values.items():
            shape, axes = self._fit.examples[value].shape, self.axes.get(name, ())
            beside_mode = any(shape[axis] == self.n_modes for axis in axes)
            for axis, length in enumerate(shape if model[name] in behind else ()):
                fits = self._fits(length) or (beside_mode and length == self.n_modes - 1 > 1)
                found += [(name, axis)] * (fits and axis not in axes and name not in self.given)
        return found

    def _changed(
        self, bases: list[tuple[Probe, np.ndarray]], axes: dict[str, Axes], orders: np.ndarray
    ) -> tuple[np.ndarray, Probe] | None:
        """Return the first order and probe at which permuting these axes changes the model."""
        point = self._fit.examples
        for order in orders:
            renamed = {**point, self._path: rename_modes(point[self._path], order)}
            for name, own in axes.items():
                value = self._values[name]
                renamed[value] = permute_axes(point[value], own, order, self.listings.get(name, {}))
            for probe, base in bases:
                expected = permute_axes(base, probe.axes, order, probe.listings)
                if not np.allclose(probe.at(self._fit, renamed), expected, 1e-6, 0, True):
                    return order, probe
        return None

    @functools.cached_property
    def scheme_orders(self) -> np.ndarray | None:
        """Return the orders that the possible jumps and the known modes allow, or None for all."""
        rates = self._process_probes[0].at(self._fit, self._fit.examples)
        return scheme_orders(rates, self._fit.process.known)

    def allows(self, *orders: np.ndarray) -> bool:
        """Tell whether `verify` passes for these orders."""
        try:
            self.verify(np.array(orders))
        except ValueError:
            return False
        return True

    def possible_orders(self) -> np.ndarray | None:
        """Return the orders from which relabelling is to choose, or None if it may choose any.

        If the model allows none of the `scheme_orders` but the identity, they are all returned, so
        that `verify` can say what stands in the way of one that is needed.
        """
        if (orders := self.scheme_orders) is None or len(orders) > _MAX_SEARCHED:
            return orders
        allowed = orders[[True, *map(self.allows, orders[1:])]]
        return allowed if len(allowed) > 1 else orders

    def verify(self, orders: np.ndarray) -> None:
        """Complete `axes` so that no renaming in `orders` changes the model, or raise an error."""
        probes, candidates = self._probes_to_verify(), self._open_axes()
        bases = [(probe, probe.at(self._fit, self._fit.examples)) for probe in probes]
        if (failure := self._changed(bases, self.axes, orders)) is None:
            return
        if (known := self._fit.process.known) is not None and (
            known.allowed != known.allowed[:, failure[0]]
        ).any():
            raise ValueError(
                f"The modes cannot be put in the order {failure[0].tolist()}, since `observed` "
                "tells them apart. Their labels cannot switch, so use the trace as it is."
            )
        sizes = range(1, len(candidates) + 1)
        choices = (added for size in sizes for added in itertools.combinations(candidates, size))
        for added in itertools.islice(choices, _MAX_SEARCHED):
            axes = dict(self.axes)
            for name, axis in added:
                axes[name] = tuple(sorted((*axes.get(name, ()), axis)))
            if self._changed(bases, axes, orders) is None:
                self.axes = axes
                return
        raise ValueError(
            f"The modes cannot be put in the order {failure[0].tolist()}: with the mode axes "
            f"{self.axes}, that would change {failure[1].label}. If an axis is missing or wrong "
            "there, give it in `mode_axes`. Otherwise either the model tells these modes apart, "
            "or renaming them takes more than reordering entries, as when each mode has a "
            "variable of its own. Labels can then still switch: declare each parameter as one "
            "variable with a mode axis, or keep the modes apart with their priors."
        )
