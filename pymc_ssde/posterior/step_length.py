"""Whether the `dt` of a `HybridSDE` is short enough where its posterior lies.

From y at some rows of some draws, one step is compared with two of half its length. The scheme has
order one, so twice their difference is about its error. That in the mean of y is set against the
mean's whole change, and that in the rates against the rates.
"""

from collections.abc import Iterator

import numpy as np

from pymc_ssde.kernels.hybrid.scheme import steps_from
from pymc_ssde.kernels.jumps.paths import modes_at_rows
from pymc_ssde.posterior.fit import Fit
from pymc_ssde.posterior.hybrid import DrawnCoefficients
from pymc_ssde.posterior.path_draws import StatesAtRows

_DRAWS, _POINTS = 24, 200  # and the points of each
_TOLERATED, _AIM = 0.1, 0.04  # relative errors
_HALVINGS = 12


class _Trials:
    def __init__(self, fit: Fit) -> None:
        process, rng = fit.process, np.random.default_rng(0)
        assert process.hybrid is not None
        self._hybrid, times = process.hybrid, process.rows.times
        mesh, gaps = process.hybrid.mesh, np.maximum(np.diff(times, append=0.0), 0.0)
        self._span, self._draws = gaps.sum(), []
        at_rows, coefficients = StatesAtRows(fit), DrawnCoefficients(fit)
        for index in np.linspace(0, len(fit) - 1, _DRAWS * bool(self._span)).astype(int).tolist():
            states = at_rows.at(index, path := fit.path(index), rng)
            rows = rng.choice(len(gaps), _POINTS, p=gaps / self._span)
            # The mode at a gap's end may have been entered early, far from where it settles.
            nodes, ends = mesh.nodes[rows], rows + rng.integers(2, size=_POINTS)
            self._draws.append(
                (
                    self._hybrid.scheme(coefficients.at(index, states[:1])),
                    mesh.clock[nodes] - mesh.steps[nodes] / 2,
                    gaps[rows],
                    states[rows],
                    modes_at_rows(path, process.rows)[ends].astype(np.int64),
                )
            )

    def _differences(self, dt: float, draw: tuple) -> list[np.ndarray]:
        """By point: the drift's error, size and squared resolution; the rates' error and size."""
        scheme, times, gaps, states, modes = draw
        h, n = gaps / np.maximum(np.ceil(gaps / dt * (1 - 1e-9)), 1), states.shape[1]

        def step(start: float, share: float, states: np.ndarray) -> tuple[np.ndarray, ...]:
            middle = times + (start + share / 2) * h
            outputs, shifts, covs = steps_from(scheme, middle, share * h, states, modes)
            rates = self._hybrid.field.split(outputs)[2]
            return shifts, covs, rates[np.arange(len(h)), modes] if rates.size else 0 * h[:, None]

        (whole, cov, rates), (half, half_cov, first) = step(0, 1, states), step(0, 0.5, states)
        spreads = np.sqrt(np.maximum(np.einsum("mii->mi", half_cov), 1e-300))
        values, vectors = np.linalg.eigh(
            np.nan_to_num(half_cov / spreads[:, None] / spreads[..., None], False, 0, 0, 0)
        )
        axes = spreads[..., None] * vectors * np.sqrt(n * np.maximum(values, 0))[:, None]
        later = [
            step(0.5, 0.5, states + half + a) for a in np.moveaxis(np.dstack([axes, -axes]), 2, 0)
        ]
        rest, _, second = (np.mean(own, axis=0) for own in zip(*later, strict=True))
        h = h[:, None]
        resolution = np.einsum("mii->mi", cov) / (h * self._span)
        return [
            2 * (half + rest - whole) / h,
            whole / h,
            resolution,
            first + second - 2 * rates,
            rates,
        ]

    def errors(self, dt: float) -> dict[str, float]:
        """By argument. A drift that all the data could not tell from none counts as that large."""
        if not self._draws:
            return {"drift": 0.0}
        with np.errstate(all="ignore"):
            parts = zip(*(self._differences(dt, draw) for draw in self._draws), strict=True)
            error, drift, resolution, change, rates = (
                np.ma.masked_invalid(np.concatenate(own)) for own in parts
            )
            of_drift = np.sqrt((error**2).mean(0) / (drift**2 + resolution).mean(0))
            of_rates = abs(change).mean(0) / rates.mean(0)  # Squares would overrate a threshold.
        return {"drift": of_drift.filled(0).max(), "rates": of_rates.filled(0).max()}


def on_step_length(fit: Fit) -> Iterator[str]:
    """Nothing if the trace lacks y or its parameters."""
    if (hybrid := fit.process.hybrid) is None:
        return
    try:
        trials, dt = _Trials(fit), hybrid.mesh.longest
    except ValueError:
        return
    name, error = max(trials.errors(dt).items(), key=lambda item: item[1])
    if error <= _TOLERATED:
        return
    for _ in range(_HALVINGS):
        dt = float(f"{dt / 2:.1g}")
        if max(trials.errors(dt).values()) < _AIM:
            break
    yield (
        f"`dt` is too coarse for {hybrid.name}: where the posterior lies, steps of up to "
        f"{hybrid.mesh.longest:.3g} misjudge `{name}` by about {error:.0%}, which biases the fit. "
        f"Declare it with dt={dt:g}, and sample again."
    )
