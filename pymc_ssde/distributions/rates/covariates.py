"""This module keeps the covariates behind a `TransitionRates`, and puts their coding in a model.

The model gets up to three `pm.Data`. `<name>_design` has the formula's columns for each group of
rows, `<name>_mask` says which of them act on each transition, and `<name>_coding` is what the
formula has learnt. PyMC copies them into a trace, from which a model of new data takes the coding.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from pymc_ssde.frames.formulas import Coding
from pymc_ssde.symbolic.evaluation import value_of


@dataclass(frozen=True, eq=False)
class Covariates:
    """Describes how the rates of a `TransitionRates` vary by row.

    It refers to a model's variables by name, and so serves any copy of that model too.
    """

    name: str  # of the baseline rates, with the prefix of any nested model
    transitions: list[str]
    groups: np.ndarray  # the group of each row, numbered in the order of their first rows
    columns: pd.DataFrame  # those that the formula uses, if any, with a row for each group
    declared: Coding | None  # what the formula has learnt from those
    has_offset: bool

    @property
    def has_formula(self) -> bool:
        """Tell whether the rates depend on columns of `data`, and not just on an offset."""
        return self.declared is not None

    @property
    def first_rows(self) -> np.ndarray:
        """Return the first row of each group."""
        return np.unique(self.groups, return_index=True)[1]

    @property
    def labels(self) -> list:
        """Return a label for each group, such as "age=40, sex=F", and its row for an offset."""
        parts = [
            [f"{name}={value}" for value in own.tolist()] for name, own in self.columns.items()
        ]
        parts += [[f"row {row}" for row in self.first_rows]] * self.has_offset
        return [", ".join(own) for own in zip(*parts, strict=True)]

    def part(self, suffix: str) -> str:
        """Return the name of a variable that belongs to these rates, such as their "design"."""
        return f"{self.name}_{suffix}"

    def coding(self, model: pm.Model) -> Coding:
        """Return the coding that a model holds for these rates, or else the declared one."""
        held = model.named_vars.get(self.part("coding"))  # `pm.do` may have pruned it.
        assert self.declared is not None
        return self.declared if held is None else Coding.from_bytes(value_of(held))

    def coded(self, coding: Coding) -> dict[str, np.ndarray]:
        """Return the values of the `pm.Data` under a coding, by the suffixes of their names."""
        found = {
            "coding": coding.as_bytes(),
            "design": coding.design("data", self.columns, self.first_rows),
        }
        if len(coding.learnt) > 1:
            found["mask"] = coding.mask(self.transitions).astype(np.float64)
        return found


def group_rows(keys: list, n_rows: int) -> np.ndarray:
    """Number the rows, so that those which agree in all `keys` get the same number."""
    groups = np.zeros(n_rows, np.int64)
    for key in keys:
        groups = pd.factorize(groups * n_rows + pd.factorize(key, use_na_sentinel=False)[0])[0]
    return groups
