"""Joint-distribution tests (Geweke 2004) of whole steps, with the parameters free.

A prior draw of everything is an exact posterior draw given its data, so a valid step changes no
expectation. The data are a free variable that no step is given, and so can differ on every call.
"""

import numpy as np
import pymc as pm
import pytest

import pymc_ssde as ssde
from pymc_ssde.chain.parameters.fixed_trajectories import FixedTrajectories
from pymc_ssde.kernels.ctmc.paths import decode, modes_at_rows
from pymc_ssde.kernels.hmc.trajectories import Lengths
from pymc_ssde.reading.processes import find_processes

import calibration
from calibration import FAULTS, MODELS
from monte_carlo import STANDARD_ERRORS

pytestmark = pytest.mark.long

REPLICATES = 1500


@pytest.fixture(autouse=True)
def few_rows(monkeypatch):
    """Approximate sites are fitted to the first data alone, and must still get moves accepted."""
    monkeypatch.setattr(calibration, "TIMES", calibration.TIMES[:4])


def worst_shift(name, method):
    with pm.Model() as model:
        family, parameters = MODELS[name]()
        x = family("x", *parameters)
        pm.Potential("keeps x from being integrated out", 0.0 * x.sum())
        free = [rv for rv in model.free_RVs if rv.name not in ("z_path", "y", "x")]
        step = ssde.MarginalNUTS(free, step_scale=1.0) if method == "MarginalNUTS" else ssde.BFFB()
    values = [
        transform.forward(rv, *rv.owner.inputs)
        if (transform := model.rvs_to_transforms[rv])
        else rv
        for rv in model.free_RVs
    ]
    names = [value.name for value in model.value_vars]
    rows = find_processes(model)[0].rows
    step.set_rng(1)
    step.stop_tuning()

    def summary(point):
        parameters = np.concatenate([np.ravel(point[model.rvs_to_values[rv].name]) for rv in free])
        y = point["y"] if "y" in point else modes_at_rows(decode(point["z_path"], rows, 3), rows)
        data = np.log(0.5 + point["x"]) - 1 if name == "counts" else point["x"]
        process = [(point["z_path"][:, 0] > 0).sum(), y.mean(), ((y - data) ** 2).mean()]
        return np.r_[parameters, parameters**2, process, np.diff(y).var()]

    changes, draws = [], pm.draw(values, REPLICATES + 1, random_seed=1, mode="FAST_COMPILE")
    for draw in zip(*draws, strict=True):
        moved = point = dict(zip(names, draw, strict=True))
        for _ in range(3):
            moved, _ = step.step(moved)
        changes.append(summary(moved) - summary(point))
    changes = np.array(changes[1:])  # The first step measures its scales at its own point.
    # The last three summaries are those of y, or without an SDE of the modes at the rows.
    assert changes[:, -3:].any(axis=1).mean() > 0.3, "the step must move"
    return np.abs(changes.mean(0) / (changes.std(0) / np.sqrt(REPLICATES) + 1e-300)).max()


@pytest.mark.parametrize("method", ["MarginalNUTS", "BFFB"])
@pytest.mark.parametrize("name", ["scalar", "counts", "heavy", "lagged"])
def test_step_keeps_the_joint_distribution(name, method):
    assert worst_shift(name, method) < STANDARD_ERRORS


@pytest.mark.parametrize(
    ("name", "length", "stage"),
    [("scalar", 2.0, 0.8), ("scalar", 4.0, 1.5), ("lagged", 4.0, 1.5)],
)
def test_fixed_trajectories_keep_it_too(monkeypatch, name, length, stage):
    """It is the refusals that make them exact, which only shows where most are refused.

    Both lengths vary enough to take steps of two, three and four stages.
    """
    counts = []

    def all_fixed(self, tune):
        counts.append(tune)
        return Lengths(0.0, length, stage)

    monkeypatch.setattr(FixedTrajectories, "plan", all_fixed)
    assert worst_shift(name, "MarginalNUTS") < STANDARD_ERRORS
    assert len(counts) > REPLICATES, "the model must have taken fixed trajectories"


@pytest.mark.parametrize(
    ("name", "method", "fault"),
    [
        ("scalar", "MarginalNUTS", "jacobian"),
        ("counts", "MarginalNUTS", "correction"),
        ("counts", "BFFB", "correction"),
    ],
)
def test_a_planted_fault_is_found(name, method, fault):
    with FAULTS[fault]():
        assert worst_shift(name, method) > STANDARD_ERRORS
