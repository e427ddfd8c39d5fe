"""This module holds the undocumented parts of how `pm.sample` chooses and runs step methods."""

import multiprocessing
from collections.abc import Callable
from typing import Any

from pymc.step_methods.compound import Competence
from rich.progress import TextColumn
from rich.table import Column


class KeptStats(dict):
    """This dictionary of statistics keeps its `model_logp` when PyMC tries to remove it.

    PyMC removes it from all but the last step of a draw, and then records an `lp` of zero.
    """

    def pop(self, key: str, *default: Any) -> Any:
        return self.get(key) if key == "model_logp" else super().pop(key, *default)


class WithProgressColumn:
    """A step method with this as its first base shows one statistic in the progress bar."""

    _progress_statistic: str
    _progress_heading: str

    @classmethod
    def _progressbar_config(cls, n_chains: int = 1) -> tuple[list, dict]:
        name, heading = cls._progress_statistic, Column(cls._progress_heading, ratio=1)
        return [TextColumn(f"{{task.fields[{name}]}}", table_column=heading)], {
            name: [0] * n_chains
        }

    @classmethod
    def _make_progressbar_update_functions(cls) -> tuple[Callable]:
        name = cls._progress_statistic
        return (lambda stats: {name: stats[name]},)


def is_ideal_for(method: Any, rv: Any, has_grad: bool) -> bool:
    """Tell whether a class of step method calls itself ideal for a variable.

    The question is put as `pm.sample` puts it, since not every `competence` takes `has_grad`.
    """
    return Competence.IDEAL in method._competence(rv, has_grad)


def is_worker_for_a_chain() -> bool:
    """Tell whether this is a process that `pm.sample` has started to run one chain.

    In such a process, `set_rng` is all that PyMC 5 tells a step before the chain begins.
    """
    return multiprocessing.current_process().name.startswith("worker_chain_")


def begin_chain(step: Any, rng: Any, tune: int) -> None:
    """Prepare a step for a new chain, as `pm.sample` does."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, 0)
    else:
        step.set_rng(rng)
    step.tune = True
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()
