"""This module holds the step methods for the continuous parameters of a model with a process."""

import collections
import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.basic import Variable

from pymc_ssde._compat import KeptStats, model_being_assigned
from pymc_ssde.chain.draws.audit import Audit
from pymc_ssde.chain.draws.schedule import REHEARSAL, Schedule
from pymc_ssde.chain.parameters.marginal import Marginal
from pymc_ssde.chain.parameters.parameter_updates import ParameterUpdates, share_out
from pymc_ssde.chain.parameters.tuning import TARGET_ACCEPT, Options
from pymc_ssde.chain.peaks.visiting import Context
from pymc_ssde.chain.routes import routes_of
from pymc_ssde.posterior.labels.reflections import may_have_reflections
from pymc_ssde.posterior.labels.renumbering import Renumbering
from pymc_ssde.steps.process_step import ProcessStep, ProcessStepState, belongs_to_another_plugin
from pymc_ssde.symbolic.graph import Point

_UNRECORDED = ("largest_eigval", "smallest_eigval", "process_time_diff")
_STRAY_FAILURES = 1  # A diverging trajectory can reach points far outside the posterior.
_FAILURE = (
    "The model raised {error} within a trajectory. Such points count as impossible and as "
    "divergent, so the posterior {outcome} cut off there. Mend the Op that raised it, or keep the "
    "parameters from those points with their priors."
)


@dataclass(kw_only=True)
class MarginalNUTSState(ProcessStepState):
    """This class lists what `MarginalNUTS` adds to the `sampling_state` of a step."""

    divergences: int
    _warned: bool
    _failures: list[str | None]
    _schedules: list[Schedule]


class MarginalNUTS(ProcessStep, pm.NUTS):
    """Update continuous parameters by NUTS, with the state y integrated out.

    `pm.sample` assigns this step to the continuous parameters of a model with a jump process,
    whatever their priors, so you need to make one only to change its options. It draws y afresh
    before it returns, which keeps it valid beside any other step. Trajectories are compiled, and
    the mass matrix is dense and learnt in tuning.

    The parameters and the path of z hold each other back, so one draw alternates `sweeps` times
    between the moves of `BFFB` and a trajectory.

    Parameters
    ----------
    vars : list of variables, optional
        The parameters to update. By default these are all continuous variables that are not part of
        a process.
    sweeps : int, optional
        The number of trajectories in each draw. By default tuning chooses up to 32, from how slowly
        the parameters move and what a sweep costs.
    starts : int, optional
        The number of starting points from which each chain looks for the peaks of the posterior,
        as tuning begins. By default it tries 4 to 16, until several agree. With 1 it stays near
        `initvals`, and keeps their numbering of the modes and their signs of y.
    target_accept : float, optional
        The acceptance rate to which the step size is tuned, as for `pm.NUTS`. The default is 0.9,
        since one step size must suit every path, and 0.8 where z is summed out. The trajectories of
        a fixed length, which stand in for most of NUTS, aim by default at 0.8 to 0.97, by what a
        gradient costs.
    max_treedepth, early_max_treedepth : int, default 10 and 8
        The greatest depth of a tree of NUTS, and that early in tuning.
    step_scale : float, default 0.25
        The scale of the first step size, as for `pm.NUTS`.
    Emax : float, default 1000
        The change in energy above which a trajectory has diverged.
    adapt_step_size : bool, default True
        Whether tuning adapts the step size.
    gamma, k, t0 : float, default 0.05, 0.75 and 10
        The settings of the dual averaging that adapts it, as for `pm.NUTS`.
    model : pm.Model, optional
        The model to sample. By default it is the one in context.
    rng : seed or Generator, optional
        The source of random numbers. `pm.sample` replaces it with one for each chain.
    initial_point, compile_kwargs, blocked : optional
        `pm.sample` passes these to the steps that it makes. Leave them out.

    Notes
    -----
    The step records the usual statistics of NUTS, which describe the last trajectory of a draw, and
    two of its own:

    - `sweeps` is the number of trajectories in the draw. Late in tuning it can be 0, if the chain
      mixes so fast that it need not move in every step.
    - `missed_peak` is the weight, over that of the best, of a peak that the chain's search met and
      that its draws have not yet visited. It is 0 if there is none above a tenth.
    - `diverging` tells whether any trajectory of NUTS in the draw diverged. One of a fixed length
      is only refused.
    - `tree_depth` is 0 if the last trajectory had a fixed length, as most have in most models.
      `n_steps` then counts its gradients.
    - `lp` is the log-density of the transformed parameters, the path and the data after the last
      trajectory, with y and missing values integrated out. The path and any discrete parameters may
      move again before the draw is stored.

    If the likelihood of y is not normal, or y is a `HybridSDE`, the integral in `lp` is estimated
    from the draw's y. Where y is not integrated out, it is part of the density, as is that of a
    second process which shares a likelihood with the first. Each jump adds the logarithm of its
    rate, so `lp` depends on the unit of time, and is no evidence for a model. A model without
    continuous parameters has no `lp`.

    Examples
    --------
    Options reach the step that `pm.sample` assigns as they reach PyMC's own NUTS:

    >>> with model:
    ...     fit = pm.sample(target_accept=0.95, nuts={"sweeps": 4, "starts": 2})

    Or make the step yourself:

    >>> with model:
    ...     fit = pm.sample(step=ssde.MarginalNUTS(sweeps=4))
    >>> int(fit.sample_stats["sweeps"].max())
    4
    """

    name = "nuts"  # so that pm.sample(target_accept=...) arrives here
    _state_class = MarginalNUTSState
    stats_dtypes_shapes = {
        **{
            key: kind for key, kind in pm.NUTS.stats_dtypes_shapes.items() if key not in _UNRECORDED
        },
        "sweeps": (np.int64, []),
        "missed_peak": (np.float64, []),
    }

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        sweeps: int | None = None,
        starts: int | None = None,
        target_accept: float | None = None,
        max_treedepth: int = 10,
        early_max_treedepth: int = 8,
        step_scale: float = 0.25,
        Emax: float = 1000.0,
        adapt_step_size: bool = True,
        gamma: float = 0.05,
        k: float = 0.75,
        t0: float = 10.0,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
        blocked: bool = True,
    ) -> None:
        if target_accept is not None and not 0 < target_accept < 1:
            raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept}.")
        for name, count in {"sweeps": sweeps, "starts": starts}.items():
            if count is not None and not (isinstance(count, int | np.integer) and count > 0):
                raise ValueError(f"`{name}` must be a positive integer or None, not {count!r}.")
        self._attach(model, rng)
        taken = {
            value for route in self._routes for value in (*route.layout.owned, *route.terms.states)
        }
        allowed = [value for value in self._model.continuous_value_vars if value not in taken]
        rvs = self._model.values_to_rvs
        usual = [value for value in allowed if not belongs_to_another_plugin(rvs[value])]
        self.vars = usual if vars is None else get_value_vars_from_user_vars(vars, self._model)
        if strangers := [var.name for var in self.vars if var not in allowed] or not self.vars:
            raise ValueError(
                "`vars` of MarginalNUTS must be one or more continuous parameters"
                + (f", which {strangers} are not" if self.vars else "")
                + ". Leave z, y and missing observations to BFFB."
            )
        self.target_accept = target_accept or TARGET_ACCEPT
        self.max_treedepth, self._sweeps = max_treedepth, sweeps
        depths = int(max_treedepth), int(min(max_treedepth, early_max_treedepth))
        self._options = Options(
            target_accept, *depths, step_scale, float(Emax), adapt_step_size, gamma, k, t0
        )
        self._starts: int | None = 1 if starts == 1 else REHEARSAL
        self._rehearse(initial_point)
        self._starts = starts

    def _build(self) -> None:
        super()._build()
        self._updates = [
            ParameterUpdates(route, variables, self._options)
            for route, variables in share_out(self._routes, self.vars)
        ]
        sees_all = len(self._routes) == 1 and self._updates[0].sees_all
        self._marginal = None if sees_all else Marginal(self._routes)
        self._signed = [may_have_reflections(own.route.terms) for own in self._updates]
        moved = collections.Counter(v for updates in self._updates for v in updates.variables)
        self._unshared = [{v.name for v in u.variables if moved[v] == 1} for u in self._updates]
        [first, *others] = self._routes
        left = set(self._model.value_vars).difference(self.vars, first.layout.owned)
        self._moves_all = not (others or left)

    def _renumbering(
        self, updates: ParameterUpdates, typical: Callable[[], Point]
    ) -> Renumbering | None:
        """Return how to renumber the modes of a process, which is read at a `typical` point once.

        The result is None if the model cannot be read in that way, and `diagnose` then reports
        chains that differ in their numbering.
        """
        route, variables = updates.route, updates.variables
        if (key := ("renumbering", *variables)) not in route.layout.compiled:
            point, route.layout.compiled[key] = typical(), None
            # Reading runs any Op of the user's, at values that sampling may never need.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                found = Renumbering(self._model, route.terms, variables, point)
                found.apply(point, np.arange(route.process.n_modes), found.reflections.any(axis=1))
                route.layout.compiled[key] = found
        return route.layout.compiled[key]

    def _audits(self) -> list[Audit]:
        return [Audit(updates.route, updates.samplers) for updates in self._updates]

    def _restart(self) -> None:
        super()._restart()
        self.divergences, self._schedules = 0, [Schedule() for _ in self._updates]
        self._warned = False
        self._failures: list[str | None] = []  # in each step of tuning

    def _draw(self, point: Point) -> tuple[Point, dict[str, Any], Exception | None]:
        """Return the next point, its statistics, and any error that cut a trajectory short."""
        diverging, failure = False, None
        checksum = self._checksum if self._in_chain and self._moves_all else None
        for i, updates in reversed(list(enumerate(self._updates))):
            current = updates.route.open(point, self._chain)
            requested = self._sweeps, self._starts, checksum
            context = Context(
                updates, functools.partial(self._renumbering, updates), self._signed[i]
            )
            stats, error = self._schedules[i].draw(
                context, current, self.rng, self.tune, *requested
            )
            point = updates.route.close(current, self.rng)
            diverging, failure = diverging or stats["diverging"], failure or error
            current.memory.collapsed |= self._unshared[i]
            if updates.route.layout.number in (self._reported_earlier or ()):
                self._chain.report(updates.route.layout.number)
        stats["diverging"] = diverging
        return point, stats, failure

    def _advance(self, point: Point) -> tuple[Point, dict[str, Any]]:
        began, failure = time.perf_counter(), None
        may_rest = self.tune and self._in_chain and self._moves_all
        if stats := self._schedules[0].rest() if may_rest else None:
            self._memories[0].redrawn = True  # BFFB rests too.
        else:
            point, stats, failure = self._draw(point)
        if self._marginal is not None:
            stats["model_logp"] = self._marginal.at(point, self._chain)
        self.divergences += stats["diverging"] and not self.tune
        stats.update(
            divergences=self.divergences,
            missed_peak=max(own.peaks.missed_weight for own in self._schedules),
            warning=self._report(failure),
            perf_counter_start=began,
            perf_counter_diff=time.perf_counter() - began,
        )
        return point, KeptStats(stats)

    def _report(self, failure: Exception | None) -> SamplerWarning | None:
        """Deal with an error that the model raised in a trajectory, and return any warning about
        it.

        Sampling stops as tuning ends if errors kept coming in its second half. After tuning, the
        first error gives a warning.
        """
        if self.tune:
            self._failures.append(None if failure is None else f"{failure!r:.300}")
            return None
        late = list(filter(None, self._failures[len(self._failures) // 2 :]))
        self._failures = []
        if len(late) > _STRAY_FAILURES:
            raise SamplingError(_FAILURE.format(error=late[-1], outcome="would be"))
        if failure is None or self._warned:
            return None
        self._warned = True
        message = _FAILURE.format(error=f"{failure!r:.300}", outcome="may be")
        warnings.warn(message, stacklevel=2)
        return SamplerWarning(WarningType.BAD_PARAMS, message, "error")

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        """Claim the continuous parameters of a model in which the package's own moves update every
        y.
        """
        return _competence(var, has_grad, states_by_nuts=False)


class JointNUTS(pm.NUTS):
    """This is PyMC's own NUTS, for y and the parameters where y cannot be integrated out.

    It differs only in that its `lp` survives beside other steps.
    """

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw of NUTS, and return it with statistics that keep their `lp`."""
        point, stats = super().step(point)
        return point, [KeptStats(own) for own in stats]

    @staticmethod
    def competence(var: Variable, has_grad: bool = False) -> Competence:
        """Claim the continuous variables of a model in which some y is left to NUTS."""
        return _competence(var, has_grad, states_by_nuts=True)


def _competence(var: Variable, has_grad: bool, states_by_nuts: bool) -> Competence:
    """Return how well one of the two steps suits a variable.

    `states_by_nuts` is true for the step that is meant for models in which some y is left to NUTS.
    """
    model = model_being_assigned()
    if not has_grad or model is None or var not in model.free_RVs:
        return Competence.INCOMPATIBLE
    routes = routes_of(model)
    if not routes or states_by_nuts == all(not route.layout.held for route in routes):
        return Competence.INCOMPATIBLE
    owned = {value for route in routes for value in route.layout.owned}
    value = model.rvs_to_values[var]
    claimed = value in model.continuous_value_vars and value not in owned
    claimed = claimed and not belongs_to_another_plugin(var, has_grad)
    return Competence.IDEAL if claimed else Competence.INCOMPATIBLE
