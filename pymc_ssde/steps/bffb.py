"""This module holds the step method for the path z and the state y."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable

from pymc_ssde._compat import WithProgressColumn, is_sampling_quietly, model_being_assigned
from pymc_ssde.chain.draws.audit import Audit
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.chain.routes.route import Route
from pymc_ssde.chain.state.memory import OpenPoint
from pymc_ssde.chain.state.storage import PathStorage
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.kernels.linalg.arrays import SwitchingSystem
from pymc_ssde.kernels.moves.windows import ACCEPTED, OUT_OF_ROOM, PROPOSED
from pymc_ssde.ops.processes import slots_behind
from pymc_ssde.reading.fingerprint import model_fingerprint, series_checksum
from pymc_ssde.reading.processes import time_origin
from pymc_ssde.steps.process_step import ProcessStep, ProcessStepState
from pymc_ssde.symbolic.graph import Point
from pymc_ssde.version import NAME_IN_TRACE, VERSION_NUMBER

_log = logging.getLogger("pymc.ssde")


@dataclass(kw_only=True)
class BFFBState(ProcessStepState):
    """This class lists what `BFFB` adds to the `sampling_state` of a step."""

    _jump_counts: list[list[int]]
    _warned: bool
    _accepted: dict[str, float]


class BFFB(WithProgressColumn, ProcessStep):
    """Update the path of z and the state y in continuous time, with no time grid.

    The name is short for backward filtering and forward sampling, which draws y, and forward
    filtering and backward sampling, which draws z. `pm.sample` assigns this step to every
    `MarkovJumpProcess`, `SwitchingSDE` and `HybridSDE`, and to their missing observations, so you
    seldom need to make one.

    For a linear SDE, a sweep redraws the modes at a random set of candidate jump times
    (uniformization), and proposes new pieces of the path in windows of time, with y integrated out.
    Then y is drawn afresh.

    Parameters
    ----------
    vars : list of variables, optional
        The processes to update, each named by its z, its y or its `<name>_path`. By default these
        are all processes of the model.
    model : pm.Model, optional
        The model to sample. By default it is the one in context.
    rng : seed or Generator, optional
        The source of random numbers. `pm.sample` replaces it with one for each chain.
    initial_point, compile_kwargs, blocked : optional
        `pm.sample` passes these to the steps that it makes. Leave them out.

    Notes
    -----
    The step records these statistics for each draw, in `sample_stats`:

    - `n_jumps` is the number of jumps. Above about 200,000 and `max_jumps`, it is their expected
      number.
    - `out_of_room` tells whether a move was refused because of `max_jumps`, which few models allow.
    - `window_accept` is the share of the proposed pieces of z that were accepted, and 1 where the
      path is drawn exactly. With an `occupancy`, no SDE and no overlap, it is that of the shifts of
      a jump.
    - `block_accept` is the share of the proposed blocks of rows that the likelihood accepted, with
      the true steps of any `HybridSDE`. It is 1 unless the model needs a Metropolis-Hastings
      correction. If only z is at stake, blocks that change no row's mode do not count.
    - `n_modes`, `time_unit`, `time_origin`, `data_checksum`, `series_checksum`, `model_fingerprint`
      and `pymc_ssde_version` are the same in every draw. They record what was fitted, and by what.

    Examples
    --------
    Beside PyMC's own NUTS, which then moves the parameters given the path:

    >>> with model:
    ...     steps = [ssde.BFFB(), pm.NUTS([model["rates"], model["level"], model["noise"]])]
    ...     fit = pm.sample(step=steps)
    >>> fit.sample_stats["n_jumps"].dims
    ('chain', 'draw')
    """

    name = "bffb"
    _state_class = BFFBState
    _progress_statistic, _progress_heading = "n_jumps", "Jumps"
    stats_dtypes_shapes: dict[str, tuple] = {
        "n_jumps": (np.int64, []),
        "window_accept": (np.float64, []),
        "block_accept": (np.float64, []),
        "out_of_room": (bool, []),
        "n_modes": (np.int64, []),
        "time_unit": (np.float64, []),
        "time_origin": (np.float64, []),
        "data_checksum": (np.int64, []),
        "series_checksum": (np.int64, []),
        "model_fingerprint": (np.float64, []),
        NAME_IN_TRACE: (np.int64, []),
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
        self._attach(model, rng)
        routes = self._routes
        if vars is not None:
            named = {
                self._value_of(var) for var in ([vars] if isinstance(vars, Variable) else vars)
            }
            parts = [{*route.layout.owned, *route.terms.states} for route in routes]
            if strangers := named.difference(*parts):
                raise ValueError(
                    f"`vars` holds {sorted(map(str, strangers))}, but BFFB samples only jump "
                    "processes and their SDEs. Leave parameters to MarginalNUTS or another step."
                )
            routes = [route for route in routes if named & parts[route.layout.number]]
        self._chosen = [route.layout.number for route in routes]
        self.vars = list(dict.fromkeys(var for route in routes for var in route.layout.owned))
        for route in () if is_sampling_quietly() else routes:
            _log.info(route.description)
            terms, has_exposure = route.terms, route.process.timeline.ends is not None
            if has_exposure and not terms.uses_exposures(*terms.all):
                _log.warning(
                    f"{route.process.name} has an `exposure`, but every likelihood takes its rows "
                    "as instants. For what lasts, write it in ssde.occupancy(z) or ssde.average(y)."
                )
        self._rehearse(initial_point)

    def _value_of(self, var: Variable) -> Variable:
        """Return the value variable that a user means by `var`. For z it is that of the path."""
        path = slots_behind(var)
        return self._model.rvs_to_values.get(var if path is None else path, var)

    def _build(self) -> None:
        super()._build()
        first = self._routes[0].process
        self._fitted_to = {
            "n_modes": first.n_modes,
            "time_unit": first.timeline.seconds,
            "time_origin": time_origin(route.process for route in self._routes),
            "data_checksum": self._checksum,
            "series_checksum": series_checksum(first),
            "model_fingerprint": model_fingerprint(self._model)[0],
            NAME_IN_TRACE: VERSION_NUMBER,
        }

    def _restart(self) -> None:
        super()._restart()
        self._warned = False
        self._jump_counts: list[list[int]] = [[] for _ in self._routes]  # in each step of tuning
        self._accepted = {"window_accept": 1.0, "block_accept": 1.0}

    def _audits(self) -> list[Audit]:
        # The audit of any other step includes all that this one would compare.
        due = [i for i in self._chosen if self._memories[i].audited_at != self._steps_done]
        return [Audit(self._routes[i]) for i in due]

    def _require_free_parameters(self, point: Point) -> None:
        """Refuse a y that pins a parameter, which another step moves with y held fixed."""
        for i in self._chosen:
            route, collapsed = self._routes[i], self._memories[i].collapsed
            for name, message in route.reserved.items():
                if name not in collapsed:
                    raise ValueError(message)
            for sde in filter(None, (self._plan.sdes.get(d.rv) for d in route.process.diffusions)):
                sde.require_steady_support(self._plan.neighbours, point, collapsed)

    def _sweep(self, route: Route, current: OpenPoint) -> SwitchingSystem | None:
        return route.sweep(current, self.rng, self.tune)

    def _report_refusal(self, storage: PathStorage) -> SamplerWarning | None:
        """Deal with a move that was refused after tuning because its path was too long.

        That cuts the posterior off, which only a `max_jumps` that the user chose may do. Tuning
        leaves the default so wide a margin that this stop is for runs with next to no tuning.
        """
        if storage.is_default and self._in_chain:
            raise SamplingError(storage.too_small())
        if self._warned:
            return None
        self._warned = True
        warnings.warn(storage.too_small(), stacklevel=3)
        return SamplerWarning(WarningType.BAD_PARAMS, storage.too_small(), "error")

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        stats: dict[str, Any] = {"n_jumps": 0, "out_of_room": False, "warning": None}
        tallies = {name: [0.0, 0.0] for name in self._accepted}
        if self._in_chain and self._steps_done == 1:  # Every step has shown by now what it moves.
            self._require_free_parameters(point)
        for i in self._chosen:
            route, memory = self._routes[i], self._memories[i]
            if not memory.redrawn:
                current = route.open(point, self._chain)
                route.start(current, self.rng, self.tune)
                point = route.close(current, self.rng, self._sweep(route, current))
            memory.redrawn = False
            self._chain.report(i, stats)
            for tally, own in zip(tallies.values(), (memory.windows, memory.blocks), strict=True):
                tally[PROPOSED] += own[PROPOSED]
                tally[ACCEPTED] += own[ACCEPTED]
            refused, counts = bool(memory.windows[OUT_OF_ROOM]), self._jump_counts[i]
            if self.tune:
                counts.append(max(memory.n_jumps, refused * (route.layout.storage.max_jumps + 1)))
            elif counts:  # Stopping here costs only the tuning.
                if not (route.moves.draws_exactly and route.layout.storage.may_overflow(memory)):
                    route.layout.storage.require_enough(counts[len(counts) // 2 :], memory)
                counts.clear()
            if refused and not self.tune:
                stats["warning"] = self._report_refusal(route.layout.storage) or stats["warning"]
            memory.clear_tallies()
        for name, tally in tallies.items():
            if tally[PROPOSED]:  # Otherwise the last share stands, since a 1 would be misleading.
                self._accepted[name] = tally[ACCEPTED] / tally[PROPOSED]
        stats |= self._accepted | self._fitted_to  # Later steps add to this same dict.
        return point, stats

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        """Claim the path of each jump process, and the other variables that move with it."""
        if isinstance(var.owner.op, JumpPathRV):
            return Competence.IDEAL
        model = model_being_assigned()
        if model is None or var not in model.free_RVs:
            return Competence.INCOMPATIBLE
        owned = {value for route in routes_of(model) for value in route.layout.owned}
        return Competence.IDEAL if model.rvs_to_values[var] in owned else Competence.INCOMPATIBLE
