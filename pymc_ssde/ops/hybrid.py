"""This module describes a `HybridSDE` to the kernels, and has the Op that simulates it."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_ssde._compat import runs_in_python
from pymc_ssde.callbacks.field import Field
from pymc_ssde.kernels.ctmc.packed_modes import listed_path
from pymc_ssde.kernels.ctmc.paths import encode
from pymc_ssde.kernels.hybrid.linear import dynamics_within
from pymc_ssde.kernels.hybrid.scheme import Scheme, outputs_at
from pymc_ssde.kernels.hybrid.simulation import BAD_RATE, DONE, NO_CAPACITY, simulate
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.ops.mesh import Mesh
from pymc_ssde.ops.step_length import DRAWS, StepTest


class Coefficients(NamedTuple):
    """Holds the parameters of a `HybridSDE`, as tensors, as values or as indices of values."""

    rates: Any  # (G, K, K); those of the first group hold throughout, unless the field has its own
    init_mean: Any  # (S, 1, n)
    init_cov: Any  # (S, 1, n, n)
    closure: Any  # the parameters of the field, and then the values of each input in turn


class Input(NamedTuple):
    """Describes a tensor of which the functions of a `HybridSDE` get one entry at each row.

    It is one of the user's `inputs`, or else rates or noise that go by `group`.
    """

    name: str  # its key in `inputs`, or else the name of z for the rates and that of y for noise
    shape: tuple[int, ...]  # with the entries along the first axis
    entries: np.ndarray  # (N,) the entry at each of the user's rows
    by_group: bool


def cells_of(inputs: Sequence[Input], n_rows: int, start: int) -> np.ndarray:
    """Return the cells (N, P) of each row's inputs, in a closure that has them from `start`."""
    columns = [np.zeros((n_rows, 0), np.int64)]
    for own in inputs:
        size = int(np.prod(own.shape))
        columns.append(start + np.arange(size).reshape(own.shape[0], -1)[own.entries])
        start += size
    return np.hstack(columns)


class Hybrid(NamedTuple):
    """Holds all that defines a `HybridSDE` apart from its parameters."""

    name: str
    field: Field
    mesh: Mesh
    inputs: tuple[Input, ...]
    input_cells: np.ndarray  # as `cells_of` gives them
    unused_inputs: tuple[str, ...] = ()  # those that were given, but that no function names

    def on(self, mesh: Mesh) -> "Hybrid":
        """Return the SDE on another mesh, and with the mean of y if the nodes of that have it."""
        coupling = mesh.rows.coupling
        field = self.field.with_means(coupling) if coupling else self.field
        return self._replace(field=field, mesh=mesh)

    def outputs(self, closure: np.ndarray, nodes: Any, states: np.ndarray) -> np.ndarray:
        """Return the outputs of the field in the steps that leave some nodes, at these states."""
        function, mesh = self.field.forward.bound(closure, self.input_cells), self.mesh
        rows, times = mesh.rows.sde_group[nodes], mesh.clock[nodes]
        return outputs_at(size_of(self.field.n), function, rows, times, states)

    def noise_nodes(self) -> np.ndarray:
        """Return nodes whose steps have between them every noise that any step has."""
        return np.flatnonzero(self.mesh.steps) if self.field.noise_varies else np.zeros(1, np.int64)

    def written_outputs(self, closure: Any, node: int, state: Any) -> Any:
        """Return what `outputs` does for one node, as an expression of a symbolic closure."""
        cells = self.input_cells[self.mesh.rows.sde_group[node]]
        return self.field.at(closure, cells, self.mesh.clock[node], state)

    def scheme(self, given: Coefficients) -> Scheme:
        """Return the discretised SDE at the given parameters, in the form that kernels take."""
        field, mesh, n = self.field, self.mesh, self.field.n
        function, size = field.forward.bound(given.closure, self.input_cells), size_of(n)
        count, _, known = np.shape(given.init_mean)
        initial = np.zeros((count, 2 * n + 1, n))
        initial[:, n, :known] = given.init_mean[:, 0]
        initial[:, n + 1 : n + 1 + known, :known] = given.init_cov[:, 0]
        initial, rates = initial.reshape(count, -1), np.array(given.rates[0], np.float64).ravel()
        rates = function.result[-len(rates) :] if field.has_rates else rates
        scratch = dynamics_within(size, 1, 0 * initial[:1], initial, mesh.longest)
        nodes = mesh.rows, mesh.clock
        return Scheme(
            size, field.n_modes, *nodes, function, field.by_state, rates, initial, scratch
        )

    def simulated(
        self, given: Coefficients, path: Path, capacity: int | None, rng: np.random.Generator
    ) -> tuple[Path, np.ndarray] | None:
        """Simulate y at the nodes of the mesh, and return the path of z together with it.

        If `capacity` is None, z follows `path`. Otherwise only the first mode of each series is
        kept and the jumps are simulated too. The result is None if the path then outgrows
        `capacity`.
        """
        jumping = capacity is not None
        capacity = len(path.times) if capacity is None else capacity
        path, states, outcome, node = simulate(self.scheme(given), path, jumping, capacity, rng)
        if outcome in (DONE, NO_CAPACITY):
            return (path, states) if outcome == DONE else None
        where = f"{self.name} cannot be simulated: in the step from {self.mesh.time_at(node)},"
        state = states[node, : self.field.width].squeeze()
        where += f" where it is {np.array2string(state, precision=4)},"
        if outcome == BAD_RATE:
            raise ValueError(
                f"{where} `rates` gives a rate that is negative or not finite. Use a link such as "
                "exp or sigmoid."
            )
        raise ValueError(
            f"{where} `drift` explodes or is not defined. Keep the parameters from such values "
            "with their priors, or take a smaller `dt`."
        )


class StepWatch:
    """Tests `dt` on the first draws of each compiled simulation, and warns at most once."""

    def __init__(self) -> None:
        self.restart()

    def __reduce__(self) -> tuple:
        return StepWatch, ()  # A test holds addresses, which mean nothing to another process.

    def restart(self) -> None:
        """Forget all draws so far, so that the next ones are tested afresh."""
        self._test: StepTest | None = None
        self._is_done = False

    def see(self, hybrid: Hybrid, given: Coefficients, path: Path, states: np.ndarray) -> None:
        """Add a draw to the test, and judge at once, since it may be the only one."""
        if self._is_done:
            return
        share = 1.0 if self._test is None else 1 / DRAWS
        test = self._test = StepTest(*hybrid[:3]) if self._test is None else self._test
        test.add(hybrid.scheme(given), path, states, share)
        # A few series may by chance be harder than is usual.
        margin = 1 + 1 / max(len(test) * len(hybrid.mesh.origins), 1)
        complaint = test.complaint("in this simulation", "simulate", margin)
        if complaint or len(test) == DRAWS or not test.span:
            self._test, self._is_done = None, True
        if complaint:
            warnings.warn(complaint, stacklevel=2)


def _seeded(number: np.ndarray) -> np.random.Generator:
    """Return a generator whose seed is the bit pattern of a float."""
    return np.random.default_rng(int(np.float64(number).view(np.uint64)))


def _seed_in(slots: np.ndarray) -> np.ndarray:
    """Return the seed that a stored path holds in the spare slot just before its first entry."""
    used = slots[:, 1] >= 0
    return slots[np.argmax(~used & np.roll(used, -1)), 0]


@runs_in_python
class Simulation(Op):
    """Draws the stored path, or the state at the sorted rows given that path.

    With exposures, the state has the mean of y as its second half. Where the rates depend on y,
    neither can be drawn without the other. So both are, twice, from a seed that the first time
    leaves in a spare slot of the path.
    """

    def __init__(self, hybrid: Hybrid, gives_path: bool, watch: StepWatch) -> None:
        self.hybrid, self.gives_path, self.watch = hybrid, gives_path, watch

    def __str__(self) -> str:
        return "simulate_hybrid"

    def make_node(self, *inputs: Any) -> Apply:
        """Make a node from two leading inputs, followed by the `Coefficients`.

        To draw the path, those two are an array of uniforms and `init_probs`. To draw y, they are
        one uniform and the stored path.
        """
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        shape = len(self.hybrid.mesh.nodes), self.hybrid.field.n
        shape = tensors[0].type.shape if self.gives_path else shape
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence, storage: Sequence) -> None:
        draw = self._path if self.gives_path else self._states
        storage[0][0] = draw(np.array(inputs[0]), np.array(inputs[1]), Coefficients(*inputs[2:]))

    def _together(
        self, modes: np.ndarray, n_slots: int, seed: np.ndarray, given: Coefficients
    ) -> tuple[Path, np.ndarray] | None:
        """Simulate z and y from the first modes and a seed, or return None if z does not fit."""
        start = Path(np.zeros(len(modes)), modes, np.arange(len(modes) + 1))
        return self.hybrid.simulated(given, start, n_slots - 1, _seeded(seed))

    def _path(
        self, uniforms: np.ndarray, init_probs: np.ndarray, given: Coefficients
    ) -> np.ndarray:
        """Draw a path and return it in stored form, with its seed in a spare slot."""
        if not ((init_probs >= 0).all() and np.allclose(init_probs.sum(axis=1), 1, 1e-4)):
            raise ValueError("`init_probs` must sum to 1. Give it a prior that ensures it.")
        # The slots that hold the path have no other use for these numbers.
        totals = np.cumsum(init_probs, axis=1)
        modes = (uniforms[: len(totals), 1:] * totals[:, -1:] >= totals).sum(axis=1)
        found = self._together(modes, len(uniforms), uniforms[-1, 0] - 1.0, given)
        if found is None:
            raise ValueError(
                "A simulated path of the HybridSDE has more jumps than `max_jumps`. Declare it "
                "with a larger `max_jumps`, or put less prior weight on high rates."
            )
        self.watch.see(self.hybrid, given, *found)
        return encode(found[0], uniforms)

    def _states(self, uniform: np.ndarray, slots: np.ndarray, given: Coefficients) -> np.ndarray:
        """Draw the state at the sorted rows, given the stored path."""
        hybrid, field = self.hybrid, self.hybrid.field
        path = listed_path(slots, hybrid.mesh.rows, field.n_modes)
        if field.rates_use_state:
            found = self._together(path.modes[path.first[:-1]], len(slots), _seed_in(slots), given)
        else:
            found = hybrid.simulated(given, path, None, _seeded(uniform))
        if found is None or not all(map(np.array_equal, found[0], path)):
            raise ValueError(
                f"{hybrid.name} cannot be drawn for modes that are given, since the `rates` depend "
                "on it. Draw both anew: pass ssde.parameters(idata) as the trace, and leave the "
                "modes out of pm.do."
            )
        if not field.rates_use_state:  # Otherwise this draw was seen along with its path.
            self.watch.see(hybrid, given, *found)
        return found[1][hybrid.mesh.nodes]
