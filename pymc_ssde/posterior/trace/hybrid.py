"""This module supplies the dynamics of a `HybridSDE` to the functions of a trace.

Its *field* is the drifts, the noise and the rates at one time and state. Its *closure* is one
vector of all the values that those functions take from the model.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_ssde.ops.hybrid import Coefficients
from pymc_ssde.ops.step_length import DRAWS
from pymc_ssde.posterior.trace.evaluation import Parameters
from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.processes import Process

_PROBED_ROWS = 7


def dynamics_of(process: Process) -> list[TensorVariable]:
    """Return the tensors that fix the dynamics: the rates of the first group, and the closure."""
    [diffusion], n_modes = process.diffusions, process.n_modes
    rates = process.law[0] if process.is_free else pt.constant(np.zeros((1, n_modes, n_modes)))
    return [rates[:1], *diffusion.closure]


def tested_draws(fit: Fit) -> list[int]:
    """Return the numbers of the draws on which `dt` is tested."""
    return np.linspace(0, len(fit) - 1, min(len(fit), DRAWS)).astype(int).tolist()


class DrawnCoefficients:
    """Supplies the coefficients of a `HybridSDE` at each draw of a fit."""

    def __init__(self, fit: Fit) -> None:
        self._parameters = Parameters(fit, dynamics_of(fit.process))

    def at(self, index: int, starts: np.ndarray) -> Coefficients:
        """Return the coefficients of one draw, for series that start exactly at `starts`."""
        (rates, closure), (count, n) = self._parameters.at(index), starts.shape
        return Coefficients(rates, starts[:, None], np.zeros((count, 1, n, n)), closure)


def field_at_rows(fit: Fit) -> tuple[TensorVariable, TensorVariable]:
    """Return each mode's tangent and noise, and the rates, at a few states of the first draw.

    For P states and K modes, the shapes are (P, K, n(2n + 1)) and (P, K, K). Rates that are no
    function keep their own leading axis.
    """
    process, values = fit.process, fit.model.rvs_to_values
    assert process.hybrid is not None
    hybrid, field, [closure] = process.hybrid, process.hybrid.field, process.diffusions[0].closure
    states = process.joint_states(lambda rv: fit.graph.value(values[rv]))
    rows = np.unique(np.linspace(0, len(states) - 1, _PROBED_ROWS).astype(int))
    outputs = pt.stack(
        [hybrid.written_outputs(closure, hybrid.mesh.nodes[row], states[row]) for row in rows]
    )
    shape, width = (len(rows), field.n_modes, -1), field.n_modes * field.n * (2 * field.n + 1)
    rates = outputs[:, width:].reshape(shape) if field.has_rates else dynamics_of(process)[0]
    return outputs[:, :width].reshape(shape), rates


def rates_of(fit: Fit) -> TensorVariable:
    """Return the rates of any free process, with shape (groups, K, K).

    Rates that are a function are evaluated at a few rows, which take the place of the groups.
    """
    return field_at_rows(fit)[1] if fit.process.has_rate_function else fit.process.law[0]
