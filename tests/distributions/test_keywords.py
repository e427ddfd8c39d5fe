"""A call that does not fit a process says where the feature is found."""

import inspect

import pymc as pm
import pytest

import pymc_ssde as ssde

PROCESSES = MODES, LINEAR, HYBRID = ssde.MarkovJumpProcess, ssde.SwitchingSDE, ssde.HybridSDE
ROWS, SDE = {"rates": [1, 1], "times": [0, 1]}, {"D": 1, "init_mean": 0, "init_cov": 1}


def declare(process, **changes):
    with pm.Model():
        if process is HYBRID:
            steps = {"drift": lambda t, y, mode: -y, "dt": 0.1}
            return HYBRID("z", "y", **ROWS | SDE | steps | changes)
        if process is MODES:
            return MODES("z", **ROWS | changes)
        return LINEAR("y", MODES("z", **ROWS), **{"A": -1, "b": 0} | SDE | changes)


@pytest.mark.parametrize("process", PROCESSES)
def test_every_argument_of_another_process_is_traced_to_it(process):
    own = inspect.signature(process).parameters
    for other in PROCESSES:
        for name in inspect.signature(other).parameters.keys() - own:
            with pytest.raises(ValueError, match=f"takes no `{name}`, .* of .*{other.__name__}"):
                declare(process, **{name: 1})


@pytest.mark.parametrize(
    ("process", "changes", "message"),
    [
        (LINEAR, {"exposure": 1}, "Give it to the MarkovJumpProcess `z`"),
        (LINEAR, {"inputs": {}}, "`A`, `b` or `D` a leading axis.*`group`"),
        (LINEAR, {"D": lambda t, y, mode: y}, "`D` is a function.* HybridSDE takes one as its `D`"),
        (LINEAR, {"b": lambda t: t}, "`b` is a function.* as its `drift`"),
        (MODES, {"rates": lambda t, y: y}, "`rates` is a function.* HybridSDE"),
        (MODES, {"exposures": 1}, r"Did you mean `exposure`\?$"),
        (LINEAR, {"a": 1}, r"Did you mean `A`\?$"),
        (HYBRID, {"observed_mode": 1}, r"Did you mean `observed_modes`\?$"),
        (MODES, {"input": {}}, r"Did you mean `inputs`\? .* argument of HybridSDE"),
        (HYBRID, {"shape": 2}, "takes no `shape`. Its arguments are z_name, y_name, rates"),
    ],
)
def test_the_error_names_what_works(process, changes, message):
    with pytest.raises(ValueError, match=message):
        declare(process, **changes)


@pytest.mark.parametrize("given", [("z", [1, 1]), ("z", [1, 1], [0, 1])], ids=["few", "many"])
def test_a_call_of_the_wrong_form_is_shown_the_right_one(given):
    with (
        pm.Model(),
        pytest.raises(ValueError, match=r"MarkovJumpProcess\(name, rates, times=\.\.\.\)"),
    ):
        MODES(*given)
