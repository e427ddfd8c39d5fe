"""This module lets a model code its covariates as the fit did.

A `TransitionRates` learns centres, scales, knots and categories from the data that it is declared
on. In a model of new data those differ from the fitted ones, to which the effects in a trace refer.
So the trace's own are put in their place, in a copy of the model.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_ssde._compat import model_being_predicted, prediction_request
from pymc_ssde.distributions.jump_process import JumpPathRV
from pymc_ssde.distributions.rates.covariates import Covariates
from pymc_ssde.frames.formulas import Coding
from pymc_ssde.posterior.trace.fitted_data import other_model, recorded_group
from pymc_ssde.posterior.trace.models import without_transforms


def _with_formulas(model: pm.Model) -> list[Covariates]:
    """Return the covariates of each `TransitionRates` that has a formula and drives a process."""
    ops = [rv.owner.op for rv in model.basic_RVs if isinstance(rv.owner.op, JumpPathRV)]
    return list(
        dict.fromkeys(op.covariates for op in ops if op.covariates and op.covariates.has_formula)
    )


def _fitted_codings(model: pm.Model, idata: Any) -> Iterator[tuple[Covariates, Coding]]:
    """Yield each coding that a trace holds, if the model has another one in its place."""
    constants = recorded_group(idata, "constant_data") or xr.Dataset()
    for covariates in _with_formulas(model):
        if (name := covariates.part("coding")) not in constants:
            continue
        stored, now = Coding.from_bytes(constants[name].to_numpy()), covariates.coding(model)
        if (then := stored.for_formulas(now.formulas)) is None:
            fitted = stored.formulas
            label = next(k for k in now.formulas | fitted if fitted.get(k) != now.formulas.get(k))
            if label not in fitted or label not in now.formulas:
                owner = "`idata`" if label in fitted else "`model`"
                raise other_model(f"only in {owner} has {covariates.name} the jump {label!r}")
            raise other_model(
                f"the `formula` of {covariates.name} for {label!r} is {fitted[label]!r} there, "
                f"but {now.formulas[label]!r} here"
            )
        if then == now:
            continue
        if not isinstance(model.named_vars.get(name), SharedVariable):
            raise ValueError(
                f"`model` is frozen or pruned, so {covariates.name} cannot code its `data` as the "
                "fit did. Pass the model as it was declared."
            )
        yield covariates, then


def _values(model: pm.Model, covariates: Covariates, coding: Coding) -> dict[Variable, np.ndarray]:
    """Return the values that the `pm.Data` of some rates have under a coding."""
    pairs = (
        (model[covariates.part(suffix)], own) for suffix, own in covariates.coded(coding).items()
    )
    return {data: values.astype(data.dtype) for data, values in pairs}


def with_fitted_coding(model: pm.Model, idata: Any) -> pm.Model:
    """Return a copy of a model with the codings of a trace, or the model itself if it has them."""
    if not (changes := list(_fitted_codings(model, idata))):
        return model
    twin = without_transforms(model, [])
    for rv, start in model.rvs_to_initial_values.items():
        if not isinstance(start, Variable):
            twin.set_initval(twin[rv.name], start)
    for covariates, coding in changes:
        dim = twin.named_vars_to_dims[covariates.part("design")][1]
        twin.set_dim(dim, len(coding.terms), coding.terms)
        for data, values in _values(twin, covariates, coding).items():
            data.set_value(values)
    return twin


def _require_recorded(model: pm.Model, idata: Any) -> None:
    """Refuse the draws of a sampler that have been parted from the coding that they refer to.

    Draws that were put together by hand can refer only to the model's own.
    """
    posterior, constants = (recorded_group(idata, name) for name in ("posterior", "constant_data"))
    attrs = getattr(idata if posterior is None else posterior, "attrs", {})
    for covariates in _with_formulas(model) if {"sampling_time", "decoded"} & set(attrs) else ():
        is_recorded = constants is not None and covariates.part("coding") in constants
        if not is_recorded and covariates.coding(model).has_learnt:
            raise ValueError(
                f"`idata` lacks what the `formula` of {covariates.name} learnt from the fitted "
                "data, such as centres and categories. Pass the whole trace, with its group "
                "`constant_data`, or ssde.parameters(idata)."
            )


def for_new_data(model: pm.Model, idata: Any) -> pm.Model:
    """Return a model with the codings of a trace, where its own may come from other data."""
    _require_recorded(model, idata)
    return with_fitted_coding(model, idata)


def data_for_prediction() -> dict[Variable, np.ndarray]:
    """Return the design matrices that a running `pm.sample_posterior_predictive` must use."""
    (idata, extends), model = prediction_request(), model_being_predicted()
    found: dict[Variable, np.ndarray] = {}
    for covariates, coding in () if model is None else _fitted_codings(model, idata):
        if (terms := covariates.coding(model).terms) != coding.terms:
            raise ValueError(
                f"{covariates.name} has the terms {terms} in `model`, but was fitted with "
                f"{coding.terms}, and pm.sample_posterior_predictive cannot match them. Give each "
                "categorical column of `data` as a pandas.Categorical of all fitted categories."
            )
        if extends:
            raise ValueError(
                f"`extend_inferencedata` would overwrite what the `formula` of {covariates.name} "
                "learnt from the fitted data. Leave it out."
            )
        found |= _values(model, covariates, coding)
    return found
