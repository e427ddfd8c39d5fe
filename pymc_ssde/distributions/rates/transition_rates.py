"""This module declares rates of jumping by name, with covariates by formula.

The model is that of proportional hazards, as in R's msm. From row i to the next, transition j has
the rate

    rate[j] · exp(Σₜ effect[j, t] · design[i, t] + offset[i, j]),

where the design matrix has the columns of the formula. So exp(effect) is a hazard ratio.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_ssde.distributions.rates.covariates import Covariates, group_rows
from pymc_ssde.distributions.rates.offsets import read_offset, row_keys
from pymc_ssde.distributions.rates.transitions import formulas_by_transition, read_transitions
from pymc_ssde.frames.covariates import named_columns, read_covariate
from pymc_ssde.frames.formulas import Coding, columns_used
from pymc_ssde.symbolic.evaluation import prior_draws, shape_of, value_of


def _prior_shape(argument: str, prior: Any, model: pm.Model) -> tuple[int, ...]:
    """Return the shape of a prior, and refuse anything but an unnamed distribution."""
    is_random = hasattr(getattr(getattr(prior, "owner", None), "op", None), "ndim_supp")
    if not is_random or prior in model.basic_RVs or not prior.dtype.startswith("float"):
        example = (
            "pm.LogNormal.dist(np.log(0.2), 1)" if argument == "prior" else "pm.Normal.dist(0, 1)"
        )
        raise ValueError(
            f"`{argument}` must be a continuous distribution without a name, such as {example}, "
            f"not {prior!s:.60}. Its parameters may be variables of the model."
        )
    return shape_of(prior)


def _dimension(model: pm.Model, name: str, usual: str, labels: list[str], shares: bool) -> str:
    """Add a dimension under its usual name, unless that is taken and cannot be shared."""
    is_free = usual not in model.dim_lengths and usual not in model.named_vars
    is_same = shares and list(model.coords.get(usual) or ()) == labels
    dim = usual if is_free or is_same else f"{name}_{usual}"
    if dim not in model.dim_lengths:
        model.add_coord(dim, labels)
    return dim


def _declare(model: pm.Model, name: str, argument: str, prior: Any, dims: tuple) -> TensorVariable:
    """Add a variable whose prior is broadcast along some dimensions, and follows their lengths."""
    own, shape = _prior_shape(argument, prior, model), tuple(len(model.coords[dim]) for dim in dims)
    core = prior.owner.op.ndim_supp
    pairs = enumerate(zip(own[::-1], shape[::-1], strict=False))
    if len(own) > len(shape) or any(a != b and (a != 1 or axis < core) for axis, (a, b) in pairs):
        listed = " by ".join(str(list(model.coords[dim])) for dim in dims)
        raise ValueError(
            f"`{argument}` has shape {own}, which does not broadcast to {shape}, for {listed}. "
            "Give its parameters that shape, or single numbers."
        )
    # The number of terms may change when a model of new data takes over the fitted categories.
    size = (shape[0], *(model.dim_lengths[dim] for dim in dims[1:]))[: len(shape) - core]
    return model.register_rv(change_dist_size(prior, size), name, dims=dims)


def _read_columns(formulas: dict[str, Any], data: Any) -> dict[str, pd.Series]:
    """Return the columns of `data` that the formulas use."""
    available = {} if data is None else named_columns("data", data)
    used = [name for text in formulas.values() for name in columns_used(text, available)]
    columns = {name: read_covariate("data", name, available[name]) for name in dict.fromkeys(used)}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise ValueError(
            f"The columns of `data` have the lengths {lengths}. Give each one entry for each row."
        )
    return columns


def _covariates(name: str, formulas: dict, data: Any, offset: Any) -> Covariates | None:
    """Group the rows that have the same covariates and offset, or return None if all rows do."""
    columns = _read_columns(formulas, data)
    frame, by_row = pd.DataFrame(columns), offset is not None and offset.type.shape[0] != 1
    if not (columns or by_row):
        return None
    n_rows = len(frame) if columns else offset.type.shape[0]
    if by_row and offset.type.shape[0] != n_rows:
        raise ValueError(
            f"`offset` has {offset.type.shape[0]} entries, but `data` has {n_rows} rows. Spread "
            "values by series over their rows, as frailty[patient] does."
        )
    groups = group_rows([*columns.values(), *(row_keys(offset, n_rows) if by_row else ())], n_rows)
    if columns:
        frame = frame.iloc[np.unique(groups, return_index=True)[1]].reset_index(drop=True)
    coding = Coding.learn(formulas, columns) if columns else None
    return Covariates(name, list(formulas), groups, frame, coding, by_row)


def _shares_terms(model: pm.Model, coding: Coding) -> bool:
    """Tell whether all that use the dimension "term" have the same formulas as this coding.

    Other formulas may have the same terms on these data, and yet have had others in a fit.
    """
    designs = [k for k, dims in model.named_vars_to_dims.items() if dims[1:] == ("term",)]
    codings = [model.named_vars.get(name.removesuffix("design") + "coding") for name in designs]
    others = [Coding.from_bytes(value_of(own)) for own in codings if own is not None]
    return all(other.learnt.keys() == coding.learnt.keys() for other in others)


def _effects(name: str, covariates: Covariates, prior: Any, dim: str) -> TensorVariable:
    """Add the effects and the design matrix to the model, and return their product by group."""
    model = pm.modelcontext(None)
    values = covariates.coded(coding := covariates.coding(model))
    dims = (
        dim,
        _dimension(model, covariates.name, "term", coding.terms, _shares_terms(model, coding)),
    )
    prior = pm.Normal.dist(0, 1) if prior is None else prior
    if "mask" in values:
        effect = _declare(model, f"{name}_unmasked", "effect_prior", prior, dims)
        mask = pm.Data(f"{name}_mask", values["mask"], dims=dims)
        effect = pm.Deterministic(f"{name}_effect", effect * mask, dims=dims)
    else:
        effect = _declare(model, f"{name}_effect", "effect_prior", prior, dims)
    pm.Data(f"{name}_coding", values["coding"])
    design = pm.Data(f"{name}_design", values["design"], dims=(covariates.part("group"), dims[1]))
    return pt.specify_shape(design @ effect.T, (len(values["design"]), len(covariates.transitions)))


class TransitionRates:
    """Declare the rates of jumping by the names of the modes, with covariates by a formula.

    Pass the result as `rates` to a `MarkovJumpProcess` or a `HybridSDE`, without `group`. It adds
    the variable `<name>`, with the dimension "transition", whose labels read "well -> ill". A
    formula adds `<name>_effect`, with the dimensions "transition" and "term". Each rate is
    multiplied by exp(effect · column) for each of the formula's columns, so exp(effect) is a hazard
    ratio. If the model has those dimensions with other labels, they are called `<name>_transition`
    and `<name>_term`.

    What the formula learns, such as centres, scales, knots and categories, goes into the trace's
    `constant_data`. New data are coded with it, in `kinetics`, `sample_paths`, `decode` and
    `filter_forward`.

    Parameters
    ----------
    name : str
        The name of the rates that hold where all the formula's columns are zero.
    transitions : dict, optional
        This maps each mode to those that it can jump to, by their labels in the model's coordinate
        "mode" or by their positions from 0. By default every jump is allowed.
    prior : distribution
        The prior of those rates, per unit of time and without a name, such as
        `pm.LogNormal.dist(np.log(0.2), 1)`. It is broadcast to the transitions, in the order in
        which they are given.
    formula : str or dict, optional
        The right-hand side of a formula of formulaic, such as "scale(age) + sex". A dict gives one
        for each transition that has covariates, by its label or by its pair of modes. The effects
        that it leaves out are zero, and `<name>_unmasked` is then the variable that is sampled.
    data : data frame or dict, optional
        The columns that the formula uses, with a row for each row of the process. A value holds
        from its row to the next of its series.
    effect_prior : distribution, optional
        The prior of the effects, without a name, which is broadcast to (transitions, terms). The
        default is standard normal, which suits categories and scaled columns.
    offset : tensor_like of shape (N,) or (N, transitions), optional
        This is added to the logarithm of the rates, as a random effect `frailty[patient]` is.

    Notes
    -----
    The `pm.Data` called `<name>_design`, `<name>_mask` and `<name>_coding` hold the formula's
    columns and what it learnt. Do not set them. A `HybridSDE` takes `group` beside these rates only
    for its noise.

    Examples
    --------
    Patients fall ill, recover or die, at rates that depend on their age:

    >>> visits = pd.DataFrame({
    ...     "patient": [1, 1, 1, 2, 2],
    ...     "years": [0.0, 1.1, 2.0, 0.0, 0.9],
    ...     "age": [61, 62, 63, 45, 46],
    ...     "state": ["well", "ill", "dead", "well", "well"],
    ... })
    >>> with pm.Model(coords={"mode": ["well", "ill", "dead"]}) as clinic:
    ...     rates = ssde.TransitionRates(
    ...         "rate", {"well": ["ill", "dead"], "ill": ["well", "dead"]},
    ...         prior=pm.LogNormal.dist(np.log(0.2), 1.5), formula="scale(age)", data=visits,
    ...     )
    ...     ssde.MarkovJumpProcess(
    ...         "z", rates, times=visits.years, series=visits.patient, observed=visits.state
    ...     )
    >>> clinic.coords["transition"]
    ('well -> ill', 'well -> dead', 'ill -> well', 'ill -> dead')
    """

    def __init__(
        self,
        name: str,
        transitions: Any = None,
        *,
        prior: Any,
        formula: Any = None,
        data: Any = None,
        effect_prior: Any = None,
        offset: Any = None,
    ) -> None:
        model = pm.modelcontext(None)
        jumps = read_transitions(
            model, transitions, int(np.prod(_prior_shape("prior", prior, model)))
        )
        if (draws := prior_draws(prior, 32)) is not None and (draws < 0).any():
            raise ValueError(
                "`prior` allows negative rates. It is that of the rates themselves, and not of "
                "their logarithms, so use a distribution such as pm.LogNormal.dist."
            )
        if formula is None and not (data is None and effect_prior is None):
            given = "effect_prior" if data is None else "data"
            raise ValueError(
                f"`{given}` has no effect without `formula`. Give that, or leave it out."
            )
        if formula is not None and data is None:
            raise ValueError("`formula` needs `data`, with a row for each row of the process.")
        labels, n_modes = jumps.labels, len(jumps.names)
        formulas = formulas_by_transition(formula, jumps)
        offset = None if offset is None or not labels else read_offset(offset, len(labels))
        self._covariates = covariates = _covariates(model.name_for(name), formulas, data, offset)
        shape = 1 if covariates is None else len(covariates.first_rows), n_modes, n_modes
        self._matrices = pt.zeros(shape)
        if not labels:  # A single mode has no rates.
            return
        dim, logs = _dimension(model, model.name_for(name), "transition", labels, True), []
        rates = _declare(model, name, "prior", prior, (dim,))[None]
        if covariates is not None and covariates.has_formula:
            logs.append(_effects(name, covariates, effect_prior, dim))
        if covariates is not None and covariates.has_offset:
            offset = offset[covariates.first_rows]
            offset.name = covariates.part("offset")
        if offset is not None:
            logs.append(offset)
        rates = rates * pt.exp(sum(logs[1:], logs[0])) if logs else rates
        filled = self._matrices[:, jumps.sources, jumps.targets].set(rates)
        self._matrices = pt.specify_shape(filled, shape)
