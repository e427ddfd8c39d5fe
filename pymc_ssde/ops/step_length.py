"""This module tests whether the steps of a `HybridSDE` are short enough for some of its draws.

The first test looks at *typical* steps, which are picked at random. Let m(h) be the mean change in
y over one step of length h, and m(h/2) that over two steps of half the length. The scheme has order
one, so Richardson extrapolation gives

    error of m(h) ≈ 2 (m(h) - m(h/2)).

Each step is also compared with the drift and the rates at stratified times along its mean, which
shows a bend that it steps over. The error in the mean of y is set against the mean's whole change,
and those in the noise and the rates against themselves. Noise that varies with y also skews a step,
which is judged by the variance of D across the values that y can have halfway through.

A rare pulse would vanish in such averages. So the second test scans all steps for *rough* times, at
which the user's functions depart most from a straight line in time. Around each, and at a fixed
y, it compares their values in the middles of the steps with their means over the steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_ssde.callbacks.field import Field, Outputs
from pymc_ssde.kernels.ctmc.paths import modes_at_rows
from pymc_ssde.kernels.hybrid.probes import linear_steps, scan_steps
from pymc_ssde.kernels.hybrid.scheme import Scheme, outputs_at
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.ops.mesh import Mesh, count_steps

DRAWS = 24  # the number of draws that a test takes, if there are so many
_TOLERATED, _TARGET = 0.1, 0.04  # the relative errors that cause a warning, and that advice seeks
_TOLERATED_ONCE, _TARGET_ONCE = 0.15, 0.08  # the same at a rough time, the worst of many
_HALVINGS = 16
_TYPICAL, _STRATA = 4800, 8  # steps of all draws together, and the times in each
_SCANNED = {True: 4e6, False: 5e5}  # times of all draws together, by whether the field is a program
_LEAST_PAIRS, _MOST_PAIRS = 2, 256  # of times in a step: in one draw, and in all together
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, however many draws follow.
_ROUGHEST = 2  # times of a draw, for the drift and the noise of each axis, and for the rates
# So many steps on either side of a rough time are compared. With them, an input that jumps once
# stays below the target.
_REACH = 6
_TIMES_NEAR, _TIMES_AT = 32, 1024  # in each of those steps, and in that of the rough time
_LEAST_JUMPS = 0.5  # A rate that gives fewer is judged as if it gave so many.


class _Steps:
    """Numbers the steps that a `dt` would give, without listing them. Row r closes gap r."""

    def __init__(self, mesh: Mesh, dt: float) -> None:
        times, opening = mesh.rows.times[mesh.nodes], np.roll(mesh.nodes, 1)
        self._counts = count_steps(times, dt).astype(np.int64)
        self._ends = np.cumsum(self._counts)
        self._lengths = np.diff(times, prepend=0.0) / np.maximum(self._counts, 1)
        self._opened = (mesh.clock - mesh.steps / 2)[opening]
        self._series_ends = self._ends[np.searchsorted(mesh.nodes, mesh.rows.first[1:] - 1)]

    def holding(self, gaps: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the numbers of the steps in which these times of these gaps lie."""
        counts, within = self._counts[gaps], (times - self._opened[gaps]) / self._lengths[gaps]
        return self._ends[gaps] - counts + np.clip(within.astype(np.int64), 0, counts - 1)

    def around(self, step: int) -> np.ndarray:
        """Return the numbers of the steps of the same series that are within reach of one."""
        series = np.searchsorted(self._series_ends, step, "right")
        low, high = self._series_ends[series - 1] * (series > 0), self._series_ends[series]
        return np.arange(max(step - _REACH, low), min(step + _REACH + 1, high))

    def spans(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the times at which these steps start, and their lengths."""
        gaps = np.searchsorted(self._ends, steps, "right")
        within, h = steps - self._ends[gaps] + self._counts[gaps], self._lengths[gaps]
        return self._opened[gaps] + within * h, h


class _Points(NamedTuple):
    """Holds some times of one draw, each with y where its step of the mesh starts."""

    field: Field
    scheme: Scheme
    gaps: np.ndarray
    times: np.ndarray
    starts: np.ndarray
    states: np.ndarray
    modes: np.ndarray
    inputs: np.ndarray  # the row whose inputs hold

    def outputs(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the outputs of the field at each pair of a time and a state."""
        inputs = np.broadcast_to(self.inputs, times.shape).copy()
        return outputs_at(self.scheme.size, self.scheme.field, inputs, times, states)

    def parts(self, outputs: np.ndarray) -> Outputs:
        """Return the outputs for the modes in force, with only the variances of the noise."""
        at, (A, drift, D, rates) = (np.arange(len(outputs)), self.modes), self.field.split(outputs)
        rates = rates[at] if rates.size else np.zeros((len(outputs), 1))
        return Outputs(A[at], drift[at], np.einsum("mii->mi", D[at]), rates)

    def change(self, outputs: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and covariance of the change in y."""
        return linear_steps(self.scheme, outputs, self.modes, h)


def _sigma_points(covs: np.ndarray) -> np.ndarray:
    """Return 2n offsets for each covariance matrix, which have mean 0 and that covariance."""
    spreads = np.sqrt(np.maximum(np.einsum("mii->mi", covs), 1e-300))
    values, vectors = np.linalg.eigh(
        np.nan_to_num(covs / spreads[:, None] / spreads[..., None], False, 0, 0, 0)
    )
    axes = spreads[..., None] * vectors * np.sqrt(covs.shape[1] * np.maximum(values, 0))[:, None]
    return np.moveaxis(np.dstack([axes, -axes]), 2, 0)


def _by_halves(
    at: _Points, start: np.ndarray, h: np.ndarray
) -> tuple[np.ndarray, Outputs, np.ndarray]:
    """Return the mean change in y and the mean outputs over two steps of half the length.

    The third result is the variance, between those steps, of each variance of the noise.
    """
    first = at.outputs(start + h / 4, at.states)
    half, cov = at.change(first, h / 2)
    later = [at.outputs(start + 3 * h / 4, at.states + half + own) for own in _sigma_points(cov)]
    rest = np.mean([at.change(outputs, h / 2)[0] for outputs in later], axis=0)
    spread = np.var([at.parts(outputs).noises for outputs in later], axis=0)
    return half + rest, at.parts((first + np.mean(later, axis=0)) / 2), spread


def _along_mean(
    at: _Points, start: np.ndarray, h: np.ndarray, outputs: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, Outputs]:
    """Return the mean change in y and the mean outputs, averaging the field along a step's mean."""
    early = (np.arange(_STRATA // 2)[:, None] + offsets) / _STRATA
    mean, A = np.zeros_like(outputs), at.field.split(outputs).jacobians
    for share in (*early, *(1 - early)):
        shift = at.change(outputs, share * h)[0]
        found = at.outputs(start + share * h, at.states + shift)
        own, drift, _, _ = at.field.split(found)  # These are views.
        own[...] = A
        drift -= np.einsum("mkij,mj->mki", A, shift)
        mean += found / _STRATA
    return at.change(mean, h)[0], at.parts(mean)


def _typical_errors(at: _Points, steps: _Steps, span: float) -> list[np.ndarray]:
    """Return the squared error and size of the drift, then the error and size of the rates, and
    those of the noise.
    """
    start, h = steps.spans(steps.holding(at.gaps, at.times))
    # A shorter step starts part of the way through that of the mesh.
    lead, rng = np.maximum(start - at.starts, 0.0), np.random.default_rng(0)
    shift, cov = at.change(at.outputs(at.starts + lead / 2, at.states), lead)
    noise = np.einsum("pmi,pm->mi", axes := _sigma_points(cov), rng.normal(size=axes.shape[:2]))
    at = at._replace(states=at.states + shift + noise / len(axes) ** 0.5)
    outputs = at.outputs(start + h / 2, at.states)
    (whole, cov), (_, _, noises, rates) = at.change(outputs, h), at.parts(outputs)
    halves = _by_halves(at, start, h)
    along = _along_mean(at, start, h, outputs, rng.uniform(0.001, 0.999, len(h)))
    h, skew = h[:, None], np.nan_to_num(halves[2] / halves[1].noises)
    # A drift that all the data could not tell from none counts as that large.
    resolution = np.einsum("mii->mi", cov) / (h * span)
    return [
        (np.stack([2 * (halves[0] - whole), along[0] - whole], axis=1) / h[:, None]) ** 2,
        (whole / h) ** 2 + resolution,
        # Squares would overrate a threshold.
        abs(np.stack([2 * (halves[1].rates - rates), along[1].rates - rates], axis=1)),
        rates,
        np.stack(
            [2 * abs(halves[1].noises - noises) + skew, abs(along[1].noises - noises)], axis=1
        ),
        halves[1].noises,
    ]


def _mean(values: np.ndarray) -> np.ndarray:
    """Average the finite entries along the first axis."""
    finite = np.isfinite(values)
    return np.where(finite, values, 0.0).sum(axis=0) / finite.sum(axis=0)


def _largest(ratios: np.ndarray) -> float:
    """Return the largest finite ratio, or 0 if there is none."""
    return float(ratios[np.isfinite(ratios)].max(initial=0.0))


class _Error(NamedTuple):
    """Holds a relative error, the name of the function that has it, and any words on where."""

    size: float
    function: str
    where: str = ""


def _rough_error(at: _Points, speeds: np.ndarray, steps: _Steps, lenience: float = 1.0) -> _Error:
    """Compare the steps around one rough time with what the functions of time do in them.

    `speeds` is the typical size of the drift, and `lenience` scales what counts as too small to
    matter.
    """
    [step] = steps.holding(at.gaps, at.times)
    start, h = steps.spans(near := steps.around(step))
    counts = np.where(near == step, _TIMES_AT, _TIMES_NEAR)
    first, owners = np.cumsum(counts) - counts, np.repeat(np.arange(len(near)), counts)
    shares = (np.arange(len(owners)) - first[owners] + 0.5) / counts[owners]
    times = np.r_[start + h / 2, start[owners] + shares * h[owners]]
    values = np.hstack(at.parts(at.outputs(times, at.states.repeat(len(times), 0)))[1:])
    middles, weights = values[: len(h)], (h / counts)[owners, None]
    inner = values[len(h) :]
    errors = np.add.reduceat((inner - middles[owners]) * weights, first)
    varying = (abs(inner - np.median(middles, axis=0)) * weights).sum(axis=0)
    floor, n = np.full(values.shape[1], _LEAST_JUMPS), len(speeds)
    floor[n : 2 * n] = h @ middles[:, n : 2 * n]
    # What moves y far less than its noise and its typical drift do does not matter.
    floor[:n] = np.sqrt(floor[n : 2 * n]) + h.mean() * speeds
    ratios = np.sqrt((errors**2).sum(axis=0)) / (varying + lenience * floor)
    names, where = ("drift", at.field.noise_name or "D", "rates"), f" near t = {at.times[0]:.8g}"
    parts = zip(np.split(ratios, [n, 2 * n]), names, strict=True)
    return max(_Error(_largest(own), name, where) for own, name in parts)


class StepTest:
    """Collects draws of a `HybridSDE`, and says what `dt` they need if theirs is too long."""

    def __init__(self, name: str, field: Field, mesh: Mesh) -> None:
        self._name, self._field, self._mesh = name, field, mesh
        self._lengths, self._steps = mesh.steps, _Steps(mesh, mesh.longest)
        self._elapsed = np.cumsum(self._lengths)
        self._rng, self.span = np.random.default_rng(0), float(self._elapsed[-1])
        self._typical: list[_Points] = []
        self._errors: list[list[np.ndarray]] = []
        self._rough: list[tuple[_Error, _Points, np.ndarray]] = []

    def __len__(self) -> int:
        return len(self._typical)

    def typical_nodes(self, share: float) -> np.ndarray:
        """Pick steps by their length, for a draw that is given this share of the whole effort."""
        count = int(_TYPICAL * share)
        elapsed = (np.arange(count) + self._rng.random(count)) / count * self.span
        return np.searchsorted(self._elapsed, elapsed)

    def add(
        self,
        scheme: Scheme,
        path: Path,
        states: np.ndarray,
        share: float,
        nodes: np.ndarray | None = None,
    ) -> None:
        """Add one draw of the path and of y at every node, with this `share` of the effort.

        `nodes` gives the typical steps, which are otherwise picked here. If it is given, y needs to
        be only approximate at the other nodes.
        """
        if not self.span:
            return
        mesh, modes = self._mesh, modes_at_rows(path, self._mesh.rows).astype(np.int64)
        nodes = self.typical_nodes(share) if nodes is None else nodes

        def points(nodes: np.ndarray, shares: np.ndarray, modes: np.ndarray) -> _Points:
            gaps, h = np.searchsorted(mesh.nodes, nodes, "right"), self._lengths[nodes]
            starts = mesh.clock[nodes] - h / 2
            times = starts + shares * h
            inputs = mesh.rows.sde_group[nodes]
            return _Points(self._field, scheme, gaps, times, starts, states[nodes], modes, inputs)

        # The mode at a step's end may have been entered early, far from where it settles.
        ends = nodes + self._rng.integers(2, size=len(nodes))
        self._typical.append(typical := points(nodes, self._rng.random(len(nodes)), modes[ends]))
        with np.errstate(all="ignore"):
            self._errors.append(_typical_errors(typical, self._steps, self.span))
            speeds = np.sqrt(_mean(self._errors[-1][1]))
            for node, fraction in self._rough_times(scheme, states, modes, share):
                at = points(np.array([node]), fraction, modes[[node]])
                self._rough.append((_rough_error(at, speeds, self._steps), at, speeds))

    def _rough_times(
        self, scheme: Scheme, states: np.ndarray, modes: np.ndarray, share: float
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the nodes with the roughest steps, each with the rough time as a share of it."""
        if not self._field.uses_time:
            return
        affordable = _SCANNED[scheme.field.is_program] / 2 / len(states)
        n_pairs = max(round(share * np.clip(affordable, 8, _MOST_PAIRS)), _LEAST_PAIRS)
        departures, fractions = scan_steps(scheme, states, modes, n_pairs, len(self) * _GOLDEN)
        for areas, own in zip(departures.T * self._lengths, fractions.T, strict=True):
            for _ in range(_ROUGHEST):
                if areas[node := int(areas.argmax())] > 0:
                    yield node, own[[node]]
                areas[max(node - 1, 0) : node + 2] = 0.0

    def _pooled(self, errors: list[list[np.ndarray]]) -> _Error:
        """Pool the typical errors of all draws, and return that of the worst function."""
        of_drift, drift, of_rates, rates, of_noise, noise = (
            _mean(np.concatenate(own)) for own in zip(*errors, strict=True)
        )
        rates = np.maximum(rates, _LEAST_JUMPS / self.span)
        return max(
            _Error(_largest(of_drift / drift) ** 0.5, "drift"),
            _Error(_largest(of_rates / rates), "rates"),
            _Error(_largest(of_noise / noise), self._field.noise_name or "D"),
        )

    def _suffices(self, dt: float) -> bool:
        """Tell whether steps of at most `dt` would bring all errors below their targets."""
        steps = _Steps(self._mesh, dt)
        # A pulse may prove far stronger once it is resolved, so its size is hardly an excuse.
        rough = ((at, speeds) for error, at, speeds in self._rough if error.size > _TARGET_ONCE)
        if any(_rough_error(at, speeds, steps, 0.1).size > _TARGET_ONCE for at, speeds in rough):
            return False
        errors = [_typical_errors(at, steps, self.span) for at in self._typical]
        return self._pooled(errors).size < _TARGET

    def complaint(self, where: str, then: str, margin: float = 1.0) -> str | None:
        """Return a message that advises a shorter `dt`, or None if the steps are short enough.

        `where` says which draws were tested, `then` is the verb for what to do again, and `margin`
        multiplies the errors that are tolerated.
        """
        if not len(self):
            return None
        dt = longest = self._mesh.longest
        with np.errstate(all="ignore"):
            typical = self._pooled(self._errors)
            faults = [own for own, _, _ in self._rough if own.size > _TOLERATED_ONCE * margin]
            if typical.size <= _TOLERATED * margin and not faults:
                return None
            for _ in range(_HALVINGS):
                if self._suffices(dt := float(f"{dt / 2:.1g}")):
                    break
        worst = max(faults, default=typical)
        size = f"about {worst.size:.0%}" if worst.size < 1 else "100% or more"
        return (
            f"`dt` is too coarse for {self._name}: {where}, steps of up to {longest:.3g} misjudge "
            f"`{worst.function}`{worst.where} by {size}, which biases the result. "
            f"Declare it with dt={dt:g}, and {then} again."
        )
