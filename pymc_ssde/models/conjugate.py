"""Declare the model of Köhs, Alt and Koeppl (ICML 2022), with its conjugate priors.

A Markov jump process z picks the coefficients of a linear SDE, which is seen through noise:

    dy = (A[z] y + b[z]) dt + Q[z] dW,    D = Q Qᵀ,    x ~ N(y, obs_cov).

The priors are those of the paper's section 3.3. Given z and y, each parameter has a conditional of
the same family as its prior, so `GridGibbs` can sample this model as well as the default sampler.
"""

import itertools
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.arguments.capacity import MAX_DIMENSIONS, MAX_JUMPS, MAX_MODES
from pymc_ssde.distributions.arguments.parameters import as_data
from pymc_ssde.distributions.arguments.timeline import Timeline
from pymc_ssde.distributions.inverse_wishart import InverseWishart
from pymc_ssde.distributions.jump_process import MarkovJumpProcess
from pymc_ssde.distributions.matrix_normal import MatrixNormal, Standardise
from pymc_ssde.distributions.switching_sde import SwitchingSDE
from pymc_ssde.frames.columns import frame_columns
from pymc_ssde.models.hyperparameters import Hyperparameters, empirical_hyperparameters, override


def _read_data(x: Any, n_rows: int) -> np.ndarray:
    """Return `x` as an array with NaN where it is missing, and refuse data that cannot be used."""
    values = as_data("x", x)
    if values.ndim not in (1, 2) or len(values) != n_rows or values.size == 0:
        raise ValueError(
            f"`x` has shape {values.shape}, but `times` has {n_rows} entries. Give it shape "
            f"({n_rows},), or ({n_rows}, n) for n channels."
        )
    if values.size > n_rows * MAX_DIMENSIONS:
        raise ValueError(
            f"`x` has {values.shape[1]} channels; at most {MAX_DIMENSIONS} are supported. If its "
            "columns are separate recordings, stack them and pass `series`."
        )
    for index, channel in enumerate(values.reshape(n_rows, -1).T):
        if len(np.unique(channel[~np.isnan(channel)])) < 2:
            where = f"Column {index} of `x`" if values.ndim == 2 else "`x`"
            raise ValueError(
                f"{where} is constant or missing throughout, so it gives the priors no scale. "
                "Leave it out."
            )
    return values


def _read_n_modes(n_modes: Any) -> int:
    whole = isinstance(n_modes, int | np.integer) and not isinstance(n_modes, bool)
    if not whole or not 1 <= n_modes <= MAX_MODES:
        raise ValueError(f"`n_modes` must be an integer from 1 to {MAX_MODES}, not {n_modes!r}.")
    return int(n_modes)


def _covariance(
    name: str, dof: np.ndarray, scale: np.ndarray, scalar: bool
) -> tuple[TensorVariable, TensorVariable]:
    """Declare an inverse-Wishart variable, and return it and its form as a matrix.

    For scalar data the variable is an inverse-Gamma variance.
    """
    dims = ("mode",) * dof.ndim
    if scalar:
        variance = pm.InverseGamma(name, dof / 2, scale[..., 0, 0] / 2, dims=dims or None)
        return variance, variance[..., None, None]
    cov = InverseWishart(name, dof, scale, dims=(*dims, "state", "state_column"))
    return cov, cov


def _matrix_normal(
    name: str, mean: np.ndarray, rowcov: Any, root: np.ndarray, scale: np.ndarray, dims: tuple
) -> TensorVariable:
    """Declare a matrix-normal variable whose unconstrained form does not depend on units."""
    transform = Standardise(np.sqrt(np.einsum("...ii->...i", scale)))
    return MatrixNormal(name, mean, rowcov, root, dims=dims, default_transform=transform)


def _jump_parameters(prior: Hyperparameters) -> tuple[Any, TensorVariable]:
    """Declare and return the rates and initial probabilities, which are constant for one mode."""
    if len(prior.init_concentration) == 1:
        pm.Deterministic("rates", pt.zeros(1), dims="mode")
        return [[0.0]], pm.Deterministic("init_probs", pt.ones(1), dims="mode")
    rates = pm.Gamma("rates", prior.rate_shape, prior.rate_exposure, dims="transition")
    return rates, pm.Dirichlet("init_probs", prior.init_concentration, dims="mode")


def _sde_parameters(prior: Hyperparameters, scalar: bool) -> dict[str, TensorVariable]:
    """Declare the parameters of the SDE, and return them as arguments for `SwitchingSDE`."""
    D, D_matrix = _covariance("D", prior.D_dof, prior.D_scale, scalar)
    dims = ("mode", "state", "regressor")
    drift = _matrix_normal(
        "drift", prior.drift_mean, D_matrix, prior.drift_precision, prior.D_scale, dims
    )
    init_cov, init_matrix = _covariance("init_cov", prior.init_dof, prior.init_scale, scalar)
    location, root = prior.init_location[:, None], np.sqrt(prior.init_weight).reshape(1, 1)
    start = _matrix_normal(
        "init_column", location, init_matrix, root, prior.init_scale, ("state", "column")
    )
    if scalar:
        A = pm.Deterministic("A", drift[:, 0, 0], dims="mode")
        b = pm.Deterministic("b", drift[:, 0, 1], dims="mode")
        init_mean = pm.Deterministic("init_mean", start[0, 0])
    else:
        A = pm.Deterministic("A", drift[..., :-1], dims=("mode", "state", "state_column"))
        b = pm.Deterministic("b", drift[..., -1], dims=("mode", "state"))
        init_mean = pm.Deterministic("init_mean", start[:, 0], dims="state")
    return {"A": A, "b": b, "D": D, "init_mean": init_mean, "init_cov": init_cov}


def _coords(x: Any, n: int, n_modes: int) -> dict[str, list]:
    """Return the model's coordinates, naming the states after the columns of a data frame."""
    names = [str(label) for label, _ in frame_columns(x) or ()]
    states: list = names if len(set(names)) == n else list(range(n))
    coords: dict[str, list] = {
        "mode": list(range(n_modes)),
        "transition": [f"{i}->{j}" for i, j in itertools.permutations(range(n_modes), 2)],
        "state": states,
        "state_column": states,
        "regressor": [*(f"A {state}" for state in states), "b"],
        "column": [0],
    }
    return {dim: labels for dim, labels in coords.items() if labels}


def conjugate_model(
    times: Any,
    x: Any,
    n_modes: int,
    *,
    series: Any = None,
    time_unit: Any = None,
    shared_D: bool = False,
    max_jumps: int | None = None,
    **hyperparameters: Any,
) -> pm.Model:
    """Build a model of a switching SDE in normal noise, with conjugate priors scaled to the data.

    The defaults come from k-means. They are weak, and follow any change in the unit of time or in
    the unit or offset of a channel. Sampling starts from them.

    Modes are numbered by their k-means centres, in ascending order of the first channel. Each
    mode's prior sits on its own cluster and every chain starts there, so chains agree on the
    numbering if the modes differ in level. For modes that overlap, see `relabel`.

    Parameters
    ----------
    times : array_like of shape (N,)
        The observation times, as numbers or datetimes that never decrease within a series.
    x : array_like
        The data have shape (N,), or (N, n) for n channels. NaN marks a missing value.
    n_modes : int
        The process switches among this many modes.
    series : array_like of shape (N,), optional
        The label of each row's series. All series share the parameters.
    time_unit : str, optional
        The duration that rates are per, such as "D" or "h". Datetimes require it.
    shared_D : bool, default False
        If true, all modes have the same D.
    max_jumps : int, optional
        How many jumps `z_path` can list, as for `MarkovJumpProcess`.
    **hyperparameters
        Set any of the following, in the units of the data. Values broadcast over modes, and a
        number in place of a square matrix stands for that multiple of the identity.

        - init_probs ~ Dirichlet(`init_concentration`)
        - init_cov ~ InverseWishart(`init_dof`, `init_scale`)
        - init_mean ~ Normal(`init_location`, init_cov / `init_weight`)
        - rates ~ Gamma(`rate_shape`, `rate_exposure`), as if that many jumps had been seen in
          that much time. `rate_shape` alone keeps the default mean.
        - D ~ InverseWishart(`D_dof`, `D_scale`)
        - [A, b] ~ MatrixNormal with the n-by-(n + 1) mean `drift_mean`, covariance D across
          rows and precision `drift_precision` across columns
        - obs_cov ~ InverseWishart(`obs_dof`, `obs_scale`)

    Returns
    -------
    pymc.Model
        The model has the variables above, and `z`, `y` and `x` along the dimension "time". `rates`
        lists the off-diagonal rates in row order. For `x` of shape (N,) there are no state axes.

    Examples
    --------
    >>> with ssde.conjugate_model(t, x, n_modes=2, series=cell):
    ...     fit = pm.sample()
    >>> fit.posterior["b"].shape[2:]  # one entry for each mode
    (2,)
    """
    timeline, n_modes = Timeline.read(times, series, time_unit), _read_n_modes(n_modes)
    data = _read_data(x, timeline.n_rows)
    scalar, channels = data.ndim == 1, data.reshape(timeline.n_rows, -1)
    defaults, jumps = empirical_hyperparameters(timeline, channels, n_modes, shared_D)
    prior = override(defaults, hyperparameters)
    if max_jumps is None and prior.rate_exposure is defaults.rate_exposure and n_modes > 1:
        # The default prior exceeds this with a probability of about 1e-7.
        max_jumps = min(10 * jumps + 100, MAX_JUMPS)

    with pm.Model(coords=_coords(x, channels.shape[1], n_modes), model=None) as model:
        rates, init_probs = _jump_parameters(prior)
        parameters = _sde_parameters(prior, scalar)
        obs_cov, _ = _covariance("obs_cov", prior.obs_dof, prior.obs_scale, scalar)
        z = MarkovJumpProcess(
            "z",
            rates,
            times=times,
            init_probs=init_probs,
            series=series,
            max_jumps=max_jumps,
            time_unit=time_unit,
            dims="time",
        )
        dims = ("time",) if scalar else ("time", "state")
        y = SwitchingSDE("y", z, **parameters, dims=dims)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            if scalar:
                pm.Normal("x", y, pt.sqrt(obs_cov), observed=data, dims=dims)
            else:
                pm.MvNormal("x", y, obs_cov, observed=data, dims=dims)
    return model
