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
from pymc_ssde.kernels.hybrid.scheme import Scheme
from pymc_ssde.kernels.hybrid.simulation import BAD_RATE, DONE, NO_CAPACITY, simulate
from pymc_ssde.kernels.linalg.arrays import Path
from pymc_ssde.kernels.linalg.matrix import size_of
from pymc_ssde.ops.mesh import Mesh
from pymc_ssde.ops.step_length import DRAWS, StepTest


class Coefficients(NamedTuple):
    """Holds the parameters of a `HybridSDE`, as tensors, as values or as indices of values."""

    rates: Any  # (1, K, K), unless the field has its own
    D: Any  # (1, K, n, n)
    init_mean: Any  # (S, 1, n)
    init_cov: Any  # (S, 1, n, n)
    closure: Any


class Hybrid(NamedTuple):
    """Holds all that defines a `HybridSDE` apart from its parameters."""

    name: str
    field: Field
    mesh: Mesh

    def scheme(self, given: Coefficients) -> Scheme:
        """Return the discretised SDE at the given parameters, in the form that kernels take."""
        field, mesh, n = self.field, self.mesh, self.field.n
        rates, D, mean, cov, closure = (np.array(own, np.float64, order="C") for own in given)
        function, size = field.forward.bound(closure), size_of(n)
        initial = np.zeros((len(mean), 2 * n * n + n))
        initial[:, n * n : -n * n], initial[:, -n * n :] = mean[:, 0], cov.reshape(-1, n * n)
        rates = function.result[-rates.size :] if field.has_rates else rates.ravel()
        scratch = dynamics_within(size, 1, 0 * initial[:1], initial, mesh.longest)
        return Scheme(
            size, mesh.rows, mesh.clock, function, field.has_rates, rates, D[0], initial, scratch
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
        where += f" where it is {np.array2string(states[node].squeeze(), precision=4)},"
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
        test = self._test = StepTest(*hybrid) if self._test is None else self._test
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
    """Draws the stored path, or y at the sorted rows given that path.

    Where the rates depend on y, neither can be drawn without the other. So both are, twice, from a
    seed that the first time leaves in a spare slot of the path.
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
        """Draw y at the sorted rows, given the stored path."""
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
