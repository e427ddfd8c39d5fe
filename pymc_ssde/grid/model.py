"""Translate a PyMC model into the arrays of the grid sampler, and its draws back into points.

The model must be that of Köhs, Alt and Koeppl (ICML 2022): one jump process, one linear SDE, normal
noise around y itself, and conjugate priors. Any other is refused with the reason.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_ssde.distributions.arguments.timeline import first_row
from pymc_ssde.distributions.switching_sde import whole_of
from pymc_ssde.grid.cells import Cells, agree, refuse
from pymc_ssde.grid.priors import PriorReader
from pymc_ssde.kernels.ctmc.paths import decode, encode
from pymc_ssde.kernels.grid.arrays import GridProblem, GridWorkspace, grid_workspace, lay_nodes
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.reading.checksum import checksum
from pymc_ssde.reading.processes import Process, find_processes
from pymc_ssde.symbolic.evaluation import shape_of, value_of
from pymc_ssde.symbolic.graph import Point


def only_process(model: pm.Model) -> Process:
    """Return the model's one process, and refuse any feature that the grid sampler lacks."""
    processes = find_processes(model)
    if not processes or not processes[0].diffusions:
        raise ValueError(
            "GridGibbs needs a model with a MarkovJumpProcess and a SwitchingSDE, such as that of "
            "conjugate_model. Leave `step` out, and PyMC will choose."
        )
    process, (diffusion, *others) = processes[0], processes[0].diffusions
    if len(processes) > 1 or others:
        extra = processes[1].name if len(processes) > 1 else others[0].rv.name
        refuse(extra, "there must be just one jump process and one SDE")
    if process.hybrid is not None:
        refuse(diffusion.rv.name, "it is a HybridSDE")
    if not process.is_free or diffusion.observed is not None:
        refuse(process.name if diffusion.observed is None else diffusion.rv.name, "it must be free")
    if process.path.owner.inputs[1].type.shape[0] > 1:
        refuse(process.name, "it has grouped rates")
    if diffusion.parameters.b.type.shape[0] > 1:
        refuse(diffusion.rv.name, "it has grouped parameters")
    if diffusion.parameters.init_mean.type.shape[1] > 1:
        refuse(diffusion.rv.name, "its start depends on the first mode")
    if process.timeline.ends is not None:
        refuse(process.name, "it has an `exposure`")
    if process.known is not None:
        refuse(process.name, "it has known modes")
    for potential in model.potentials:
        refuse(potential.name, "a potential has no conjugate update")
    return process


def _read_observer(rv: TensorVariable, y: TensorVariable, cells: Cells, n: int) -> tuple:
    """Return the entries of y that a variable observes, its noise, and trials of its covariance.

    The noise is the tensor of a standard deviation or covariance. Each trial is an (n, n) matrix,
    with NaN where the variable says nothing.
    """
    whole = whole_of(rv)
    if not isinstance(whole.owner.op, NormalRV | MvNormalRV) or y not in cells.sources(
        whole.owner.inputs[2]
    ):
        refuse(rv.name, f"the data must be Normal or MvNormal around `{y.name}`")
    mean, spread = whole.owner.inputs[2:]
    mask = None if whole is rv else value_of(rv.owner.inputs[1])
    shape = shape_of(rv) if mask is None else mask.shape
    seen = cells.matching(cells.trials(rv.name, mean))
    if not np.isin(seen, cells.spans[y]).all():
        refuse(rv.name, f"its mean must be entries of `{y.name}` itself")
    cells.require_analytic(rv.name, mean)
    seen = np.broadcast_to(seen, shape) - cells.spans[y].flat[0]
    spreads, channels = np.moveaxis(cells.trials(rv.name, spread), 0, -1), seen % n
    covs = np.full((n, n, spreads.shape[-1]), np.nan)
    if isinstance(whole.owner.op, NormalRV):
        entries, spreads = (channels, channels), spreads**2
    elif shape[-1] == n and (channels == np.arange(n)).all() and (np.diff(seen) == 1).all():
        entries = (channels[..., :, None], channels[..., None, :])
    else:
        refuse(rv.name, f"its mean must be whole rows of `{y.name}`")
    covs[entries] = spreads
    if not np.isclose(covs[entries], spreads, rtol=1e-12, atol=0.0, equal_nan=True).all():
        refuse(rv.name, "its noise must be the same at all times")
    cells.require_analytic("the noise variance", spread)
    if mask is not None:
        seen = seen[mask if rv.index == 1 else ~mask]
    return seen, spread, np.moveaxis(covs, -1, 0)


class GridModel:
    """Holds the `problem` for `kernels.grid.sweep`, and converts between points and values.

    `steps` is the number of steps in every gap between rows, or in each gap of the sorted rows.
    """

    def __init__(self, model: pm.Model, steps: np.ndarray | int, langevin: bool) -> None:
        self._model, self._process = model, only_process(model)
        process, n = self._process, self._process.n
        self._y, self._cells = process.diffusions[0].rv, Cells(model, process.path)
        self._missing: dict[TensorVariable, np.ndarray] = {}
        x, obs_cov = self._read_observations()
        reader = PriorReader(model, self._cells, n)
        priors = reader.read(process, obs_cov, langevin)
        self._parameters = list(reader.roles)
        for rv in self._cells.spans:
            if rv is not self._y and rv not in reader.roles and rv not in self._missing:
                refuse(rv.name, "it is not a parameter of the process or of its noise")
        self._constants = np.concatenate([np.zeros(self._cells.n_free), self._cells.constants])
        self._require_definite("D", priors.drift.covariance)
        self._require_definite("the noise variance", priors.noise.covariance)
        if len(priors.initial.free):
            self._require_definite("init_cov", priors.initial.covariance)

        # Matrix-normal priors follow a shift of y, and centred sums of squares lose fewer digits.
        self._shifts = priors.drift.prior_precision.any() and priors.initial.prior_precision.any()
        self._centre = priors.initial.prior_mean[0, :, 0] * self._shifts
        mean, root = priors.drift.prior_mean, priors.drift.prior_precision
        mean[..., n] += mean[..., :n] @ self._centre
        root[:, :n] -= self._centre[:, None] * root[:, n:]
        initial = priors.initial._replace(prior_precision=priors.initial.prior_precision**2)
        initial.prior_mean[0, :, 0] -= self._centre
        priors = priors._replace(
            drift=priors.drift._replace(prior_precision=root @ root.mT), initial=initial
        )
        nodes = lay_nodes(process.rows, steps)
        x = process.timeline.to_sorted(x) - self._centre
        self.problem = GridProblem(size_of(n), process.rows, nodes, x, priors)
        self.version = checksum({"constants": self._constants, "centre": self._centre})
        """Values from another version, as from before `pm.set_data`, must be read again."""
        self._max_entries = process.path.type.shape[0] - 1
        self._transform = self._compile_transforms()

    def _read_observations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return x in the user's order, with NaN where missing, and its covariance's cells."""
        model, cells, y, n = self._model, self._cells, self._y, self._process.n
        x, taken = np.full(cells.spans[y].size, np.nan), np.zeros(cells.spans[y].size, int)
        covs, spread, kinds = None, y, set()
        for rv in model.basic_RVs:
            if rv not in model.observed_RVs and y not in cells.sources(*rv.owner.inputs):
                continue
            seen, spread, own = _read_observer(rv, y, cells, n)
            np.add.at(taken, seen, 1)
            if taken.max() > 1:
                refuse(rv.name, f"each entry of `{y.name}` must be observed at most once")
            covs = own if covs is None else np.where(np.isnan(covs), own, covs)
            kinds.add(type(whole_of(rv).owner.op))
            if len(kinds) > 1 or not (agree(own, covs) | np.isnan(own)).all():
                refuse(rv.name, "its noise must be the same as that of the other data")
            if rv in model.observed_RVs:
                data = np.ma.filled(value_of(model.rvs_to_values[rv]), np.nan)
                if not np.isfinite(data).all():
                    row = seen.flat[first_row(~np.isfinite(data.ravel()))] // n
                    refuse(rv.name, f"row {row} is not finite, and not marked as missing by PyMC")
                x[seen] = data
            elif model.rvs_to_transforms[rv] is None:
                self._missing[rv] = seen
        if covs is None:
            refuse(y.name, "nothing observes it")
        covs = np.where(np.isnan(covs[0]), np.eye(n), covs)
        return x.reshape(-1, n), cells.locate("the noise variance", spread, covs)

    def _require_definite(self, name: str, starts: np.ndarray) -> None:
        """Refuse a constant covariance, given by its first cell, that is singular."""
        n = self._process.n
        for start in starts[starts >= self._cells.n_free]:
            try:
                np.linalg.cholesky(self._constants[start : start + n * n].reshape(n, n))
            except np.linalg.LinAlgError:
                refuse(name, "it is singular, but the updates divide by it")

    def _compile_transforms(self) -> Callable:
        """Compile the map from the vector of values to PyMC's unconstrained parameters."""
        flat, outputs = pt.vector("values", dtype="float64"), []
        for rv in self._parameters:
            span, transform = self._cells.spans[rv], self._model.rvs_to_transforms[rv]
            value = flat[span.flat[0] : span.flat[-1] + 1].reshape(span.shape)
            value = value if transform is None else transform.forward(value, *rv.owner.inputs)
            outputs.append(value.astype(self._value(rv).dtype))
        return compile_graph([flat], outputs, trust_input=True, on_unused_input="ignore")

    def _value(self, rv: TensorVariable) -> Variable:
        """Return the variable that stands for `rv` in a point of the model."""
        return self._model.rvs_to_values[rv]

    def _shifted(self, values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the parameters of y - shift, given those of y."""
        values, priors = values.copy(), self.problem.priors
        if self._shifts:
            drift = priors.drift.coefficients
            values[drift[..., -1]] += values[drift[..., :-1]] @ shift
            values[priors.initial.coefficients[0, :, 0]] -= shift
        return values

    def workspace(self) -> GridWorkspace:
        """Allocate the arrays that a sweep writes."""
        return grid_workspace(self.problem, self._max_entries)

    def read(self, point: Point) -> tuple[np.ndarray, Path]:
        """Return the vector of values and the path at a point of the model."""
        values, process = self._constants.copy(), self._process
        for rv in self._parameters:
            value, transform = point[self._value(rv).name], self._model.rvs_to_transforms[rv]
            if transform is not None:
                value = value_of(transform.backward(pt.constant(value), *rv.owner.inputs))
            values[self._cells.spans[rv]] = value
        slots = np.array(point[self._value(process.path).name], np.float64)
        return self._shifted(values, self._centre), decode(slots, process.rows, process.n_modes)

    def write(
        self, values: np.ndarray, path: Path, work: GridWorkspace, rng: np.random.Generator
    ) -> Point:
        """Return the point of the model that the result of a sweep stands for."""
        to_user, y = self._process.timeline.to_user, self._y
        entries = dict(
            zip(
                self._parameters, self._transform(self._shifted(values, -self._centre)), strict=True
            )
        )
        states = to_user(work.states[self.problem.nodes]) + self._centre
        entries[y] = states.reshape(y.type.shape).astype(y.dtype)
        entries[self._process.path] = encode(path, rng.random((self._max_entries + 1, 2)))
        for rv, seen in self._missing.items():
            entries[rv] = (to_user(work.completed) + self._centre).ravel()[seen].astype(rv.dtype)
        return {self._value(rv).name: value for rv, value in entries.items()}
