"""The step method for the path and the state."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_ssde._compat import is_sampling_quietly, model_being_assigned
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.kernels.windows import OUT_OF_ROOM
from pymc_ssde.ops.processes import slots_behind
from pymc_ssde.steps.audit import Audit
from pymc_ssde.steps.path_sampler import PathSampler
from pymc_ssde.steps.process_step import ProcessStep
from pymc_ssde.steps.reading.checksum import data_checksum
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.routes import describe_route, owned_variables, read

_log = logging.getLogger("pymc.ssde")
_MEMORY = 0.02  # the weight of one step in the running share of steps that ran out of room


class BFFB(ProcessStep):
    """Backward filtering and forward sampling for y, and the reverse for z, without a time grid.

    `pm.sample` assigns it to every `MarkovJumpProcess` and `SwitchingSDE`, and to their missing
    observations. Each step is a Gibbs move on a random skeleton and sweeps of window moves with y
    integrated out, after which y is drawn afresh.

    It records `n_jumps`, `window_accept`, `block_accept` (1 unless the likelihood needs a
    Metropolis-Hastings correction), `out_of_room` (whether `max_jumps` refused a move) and
    `data_checksum`, by which the functions of a trace know the data that it was fitted to.

    Parameters
    ----------
    vars : list of variables, optional
        z, y or `<name>_path`; naming one takes in its whole process. By default all processes.
    model : pm.Model, optional
    rng : seed or Generator, optional
    """

    name = "bffb"
    stats_dtypes_shapes: dict[str, tuple] = {
        "n_jumps": (np.int64, []),
        "window_accept": (np.float64, []),
        "block_accept": (np.float64, []),
        "out_of_room": (bool, []),
        "data_checksum": (np.int64, []),
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
        blocked: bool = True,
    ) -> None:
        structures = self._attach(model, rng).structures
        owned = [owned_variables(structure) for structure in structures]
        self._chosen = list(range(len(structures)))
        if vars is not None:
            named = {
                self._value_of(var) for var in ([vars] if isinstance(vars, Variable) else vars)
            }
            parts = [{*own, *s.states} for own, s in zip(owned, structures, strict=True)]
            if strangers := named.difference(*parts):
                raise ValueError(
                    f"`vars` holds {sorted(map(str, strangers))}, but BFFB samples only jump "
                    "processes and their SDEs. Leave parameters to MarginalNUTS or another step."
                )
            self._chosen = [i for i in self._chosen if named & parts[i]]
        self.vars = list(dict.fromkeys(var for i in self._chosen for var in owned[i]))
        if not is_sampling_quietly():
            for i in self._chosen:
                _log.info(describe_route(structures[i]))
        self._build()
        self._rehearse(initial_point)

    def _value_of(self, var: Variable) -> Variable:
        path = slots_behind(var)
        return self._model.rvs_to_values.get(var if path is None else path, var)

    def _restart(self) -> None:
        super()._restart()
        self._crowding, self._warned = np.zeros(len(self._samplers)), False
        self._accepted = {"window_accept": 1.0, "block_accept": 1.0}
        self._checksum = data_checksum(self._model)

    def _audits(self) -> list[Audit]:
        return [Audit(self._samplers[i].view) for i in self._chosen]

    def _require_free_parameters(self, point: Point) -> None:
        """Refuse a y that pins a parameter, which another step moves with y held fixed."""
        for sampler in (self._samplers[i] for i in self._chosen):
            for diffusion in sampler.view.process.diffusions:
                sde = self._reading.sdes[diffusion.rv]
                sde.require_steady_support(self._reading.neighbours, point, sampler.collapsed)

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        stats: dict[str, Any] = {"n_jumps": 0, "out_of_room": False, "warning": None}
        tallies = np.zeros((2, 2))
        if self._in_chain and self._steps_done == 1:  # Every step has shown by now what it moves.
            self._require_free_parameters(point)
        for i in self._chosen:
            sampler = self._samplers[i]
            draft = sampler.view.open(point)
            sampler.start(draft, self.rng, disperse=self.tune)
            point = sampler.view.close(draft, self.rng, sampler.sweep(draft, self.rng, self.tune))
            sampler.report(stats, draft.path)
            tallies += sampler.acceptance()
            crowded = bool(sampler.windows[OUT_OF_ROOM])
            if self.tune:
                self._crowding[i] += _MEMORY * (crowded - self._crowding[i])
            elif self._crowding[i] > 0.5:
                # Stopping here costs only the tuning; every draw from here on would be wrong.
                raise SamplingError(_out_of_room(sampler))
            elif crowded and not self._warned:
                self._warned, message = True, _out_of_room(sampler)
                stats["warning"] = SamplerWarning(WarningType.BAD_PARAMS, message, "error")
                warnings.warn(message, stacklevel=2)
            sampler.clear_tallies()
        for name, (proposed, accepted) in zip(self._accepted, tallies, strict=True):
            if proposed:  # Otherwise the last share stands, which a 1 would flatter.
                self._accepted[name] = accepted / proposed
        stats.update(self._accepted, data_checksum=self._checksum)
        return point, stats

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        if isinstance(var.owner.op, JumpPathRV):
            return Competence.IDEAL
        model = model_being_assigned()
        if model is None or var not in model.free_RVs:
            return Competence.INCOMPATIBLE
        owned = {value for s in read(model).structures for value in owned_variables(s)}
        return Competence.IDEAL if model.rvs_to_values[var] in owned else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list, dict]:
        column = TextColumn("{task.fields[n_jumps]}", table_column=Column("Jumps", ratio=1))
        return [column], {"n_jumps": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable]:
        return (lambda stats: {"n_jumps": stats["n_jumps"]},)


def _out_of_room(sampler: PathSampler) -> str:
    process = sampler.view.process
    room = sampler.view.max_entries - process.timeline.n_series
    return (
        f"{process.name} needs more than max_jumps={room} jumps, so its posterior would be cut "
        f"short there. Declare it with a larger `max_jumps`, such as {max(4 * room, 100)}, and "
        "sample again; if you expect fewer jumps, check the prior and the unit of `rates`."
    )
