"""This module turns covariates into the columns of a design matrix, by formulas of formulaic.

Some terms learn from the data: `scale(age)` its centre and spread, `bs(age, df=4)` its knots, and a
categorical column its categories. An effect has meaning only together with those, so new data must
be coded with what the fitted data taught. A `Coding` holds all of that as JSON text, which a trace
can store.

Only the formulas that the user has just written are evaluated. Those in a stored `Coding` are
compared with them, and values of the data are never parsed.
"""

import ast
import builtins
import json
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from pymc_ssde.frames.covariates import Kind, as_kind, kind_of, plain, unseen_category

_GUARD = "\N{WORD JOINER}"  # formulaic would drop a category that begins with two underscores.
_SPREAD_ROWS = 50


def _parsed(text: Any) -> SimpleFormula:
    """Parse the right-hand side of a formula."""
    if not isinstance(text, str):
        raise ValueError(
            f'`formula` must be text, such as "scale(age) + sex", or a dict of such by transition, '
            f"not {text!r:.60}."
        )
    try:
        formula = Formula(text)
    except Exception as error:  # Its parser lets through errors of many types.
        formula, cause = None, str(error).split("\n")[0]
    else:
        cause = "it has several parts"
    if not isinstance(formula, SimpleFormula):
        cure = "Give a random effect as `offset`." if "|" in text else ""
        cure = cure or 'Give only the right-hand side, such as "scale(age) + sex".'
        raise ValueError(f"`formula` {text!r} cannot be read ({cause}). {cure}")
    return formula


def _bare(text: str) -> str:
    """Return a formula without the white space and the leading tilde that change nothing."""
    return "".join(text.split()).lstrip("~")


def _names_in(code: str, only_learnt: bool) -> Iterator[str]:
    """Yield the names of the values that some code uses, or only those that it learns from."""
    quoted = re.findall(r"`([^`]*)`", code)
    aliases = {f"_quoted_{number}_": name for number, name in enumerate(quoted)}
    for alias, name in aliases.items():
        code = code.replace(f"`{name}`", alias)
    parts: list[Any] = [ast.parse(code.strip(), mode="eval")]
    calls = [node for node in ast.walk(parts[0]) if isinstance(node, ast.Call)]
    if only_learnt:
        functions = [(call, TRANSFORMS.get(getattr(call.func, "id", ""))) for call in calls]
        parts = [call for call, own in functions if hasattr(own, "__is_stateful_transform__")]
    for node in (node for part in parts for node in ast.walk(part)):
        if isinstance(node, ast.Name) and not any(node is call.func for call in calls):
            yield aliases.get(node.id, node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
            yield from (str(own.value) for own in node.args if isinstance(own, ast.Constant))


def columns_used(text: Any, available: Collection, only_learnt: bool = False) -> list[str]:
    """Return the names of the columns that a formula uses, and refuse one that is not available."""
    found = []
    for factor in (factor for term in _parsed(text) for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found += [factor.expr] * (not only_learnt)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            names = _names_in(factor.expr, only_learnt)
            found += [
                n for n in names if n in available or not (n in TRANSFORMS or hasattr(builtins, n))
            ]
    if unknown := [name for name in found if name not in available]:
        raise ValueError(
            f"`formula` uses {unknown[0]!r}, which is no column of `data`. Those are "
            f"{list(available)}. A formula sees only those, np, and formulaic's transforms."
        )
    return list(dict.fromkeys(found))


def _packed(state: Any) -> Any:
    """Convert the state of a transform to what JSON can hold, with its arrays and keys intact."""
    if isinstance(state, Mapping):
        return {"items": [[plain(key), _packed(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    if isinstance(state, list | tuple):
        return [_packed(value) for value in state]
    return None if state is None else plain(state)


def _unpacked(state: Any) -> Any:
    """Undo `_packed`."""
    if isinstance(state, list):
        return [_unpacked(value) for value in state]
    if not isinstance(state, dict):
        return state
    if "array" in state:
        return np.array(state["array"])
    return {key: _unpacked(value) for key, value in state["items"]}


def _evaluated(text: str, frame: pd.DataFrame, learnt: dict | None) -> tuple[pd.DataFrame, Any]:
    """Return the columns of a formula without its intercept, and formulaic's record of them."""
    frame, learnt = frame.copy(), learnt or {"transforms": {"items": []}, "categories": {}}
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.rename_categories(
            lambda own: _GUARD + own if str(own).startswith("__") else own
        )
    spec = ModelSpec(
        formula=_parsed(text),
        na_action="ignore",
        output="pandas",
        transform_state=_unpacked(learnt["transforms"]),
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": categories})
            for factor, categories in learnt["categories"].items()
        },
    )
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        matrix = spec.get_model_matrix(frame, context={})
    columns = matrix.drop(columns="Intercept", errors="ignore").astype(np.float64)
    return columns.rename(columns=lambda term: term.replace(_GUARD, "")), matrix.model_spec


def _learnt_from(text: str, frame: pd.DataFrame) -> dict:
    """Return the terms of a formula, and what its transforms and factors learn from a frame."""
    try:
        matrix, spec = _evaluated(text, frame, None)
    except Exception as error:  # A formula is the user's code, and may raise anything.
        categories = frame.select_dtypes("category").columns.tolist()
        hint = f". These columns hold text or categories, and not numbers: {categories}"
        raise ValueError(
            f"`formula` {text!r} cannot be computed from `data`: {error}{hint * bool(categories)}"
        ) from None
    _require_finite("data", matrix, np.arange(len(matrix)))
    encoders = {factor: state for factor, (_, state) in spec.encoder_state.items()}
    learnt = {
        "terms": list(matrix.columns),
        "transforms": _packed(spec.transform_state),
        "categories": {
            factor: [plain(own) for own in state["categories"]]
            for factor, state in encoders.items()
            if "categories" in state
        },
    }
    for row in {0, len(frame) // 2, len(frame) - 1}:
        try:
            alone = _evaluated(text, frame.iloc[[row]], learnt)[0].to_numpy()[0]
        except Exception:
            alone = np.full(matrix.shape[1], np.nan)
        if not np.allclose(alone, matrix.iloc[row], 1e-8, 1e-8 * np.abs(matrix.to_numpy()).max(0)):
            raise ValueError(
                f"`formula` {text!r} gives row {row} other values when it stands alone, so new "
                "data could not be coded as these are. Use center, scale, poly, bs or cr, which "
                "keep what they learn, and compute lags and the like as columns of `data`."
            )
    return learnt


def _require_finite(name: str, matrix: pd.DataFrame, rows: np.ndarray) -> None:
    """Refuse a design matrix with an entry that is not finite. `rows` numbers its rows."""
    for row, column in np.argwhere(~np.isfinite(matrix.to_numpy()))[:1]:
        raise ValueError(
            f"The term {matrix.columns[column]!r} of `formula` is {matrix.iat[row, column]} in row "
            f"{rows[row]} of `{name}`. Change the term, or that value."
        )


def _spread(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return a frame with further rows, in which the named numeric columns vary a little."""
    more = frame.iloc[[0] * _SPREAD_ROWS].reset_index(drop=True)
    for name in more[names].select_dtypes("number"):
        more[name] = more[name] + np.linspace(0, 1e-3, _SPREAD_ROWS) * (abs(more[name]) + 1e-3)
    return pd.concat([frame, more], ignore_index=True)


class Coding(NamedTuple):
    """Holds some formulas, and all that they have learnt from a frame.

    A model of new data is declared before it meets the fit, on data that may be too uniform to
    learn from, such as one patient's age. It then gets a provisional coding, with a `complaint`
    that is raised if anyone fits it.
    """

    formulas: dict[str, str]  # by the label of what each acts on
    kinds: dict[str, Kind]  # by column
    learnt: dict[str, dict]  # by formula
    complaint: str | None

    @classmethod
    def learn(cls, formulas: dict[str, str], columns: dict[str, pd.Series]) -> "Coding":
        """Return the coding that some formulas learn from the columns that they use."""
        spellings = {_bare(text): text for text in formulas.values()}
        formulas = {label: spellings[_bare(text)] for label, text in formulas.items()}
        kinds = {name: kind_of(column) for name, column in columns.items()}
        frame = cls(formulas, kinds, {}, None).frame("data", columns)
        learnt, complaint = {}, None
        for text in dict.fromkeys(formulas.values()):
            try:
                learnt[text] = _learnt_from(text, frame)
            except ValueError as error:
                if not (names := columns_used(text, columns, only_learnt=True)):
                    raise
                learnt[text] = _learnt_from(text, _spread(frame, names))
                complaint = f"`data` has too few distinct values of {names} to fit. {error}"
        if not any(own["terms"] for own in learnt.values()):
            complaint = (
                f"`data` has only one category of {list(columns)}, so `formula` has no effect to "
                "fit. Leave it out."
            )
        return cls(formulas, kinds, learnt, complaint)

    @classmethod
    def from_bytes(cls, numbers: np.ndarray) -> "Coding":
        """Read what `as_bytes` gave."""
        return cls(**json.loads(np.asarray(numbers, np.uint8).tobytes()))

    def as_bytes(self) -> np.ndarray:
        """Return the coding as the bytes of its JSON text, since `pm.Data` takes only numbers."""
        return np.frombuffer(json.dumps(self._asdict()).encode(), np.uint8).astype(np.int32)

    def for_formulas(self, formulas: dict[str, str]) -> "Coding | None":
        """Return the coding with these formulas for its own, or None unless they mean the same."""
        if {label: _bare(text) for label, text in self.formulas.items()} != {
            label: _bare(text) for label, text in formulas.items()
        }:
            return None
        learnt = {formulas[label]: self.learnt[text] for label, text in self.formulas.items()}
        return self._replace(formulas=formulas, learnt=learnt)

    @property
    def terms(self) -> list[str]:
        """Return the names of the columns of the design matrix, of which there is at least one."""
        found = dict.fromkeys(term for own in self.learnt.values() for term in own["terms"])
        return list(found or self.kinds)

    @property
    def has_learnt(self) -> bool:
        """Tell whether the same rows could be coded otherwise, had they stood among other ones."""
        return any(own["transforms"]["items"] or own["categories"] for own in self.learnt.values())

    def mask(self, labels: list[str]) -> np.ndarray:
        """Return for each label and each term whether the label's formula has that term."""
        own = [self.learnt[self.formulas[label]]["terms"] for label in labels]
        return np.array([[term in terms for term in self.terms] for terms in own])

    def frame(self, name: str, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
        """Return columns of the argument `name` with the types and categories that were learnt."""
        return pd.DataFrame(
            {
                label: as_kind(name, label, columns[label], kind)
                for label, kind in self.kinds.items()
            }
        )

    def design(self, name: str, columns: Any, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the design matrix of some columns. `rows` numbers their rows for a message."""
        frame = self.frame(name, columns)
        design = pd.DataFrame(0.0, frame.index, self.terms)
        for text, learnt in self.learnt.items():
            try:
                matrix = _evaluated(text, frame, learnt)[0]
            except DataMismatchWarning:
                raise self._unseen(name, text, frame) from None
            except Exception as error:
                raise ValueError(
                    f"`formula` {text!r}, as fitted, cannot be computed from `{name}`: {error}"
                ) from None
            design[learnt["terms"]] = matrix[learnt["terms"]]
        _require_finite(name, design, np.arange(len(frame)) if rows is None else rows)
        return design.to_numpy(copy=True)

    def _unseen(self, name: str, text: str, frame: pd.DataFrame) -> ValueError:
        """Return the error for a new category of a factor such as C(dose)."""
        learnt = self.learnt[text]
        try:
            found = _evaluated(text, frame, learnt | {"categories": {}})[1].encoder_state
        except Exception:  # The factor names its own levels, or its reference.
            found = {}
        for factor, seen in learnt["categories"].items():
            now = found[factor][1]["categories"] if factor in found else []
            for value in (value for value in now if value not in seen):
                return unseen_category(name, factor, plain(value), seen)
        return ValueError(
            f"`{name}` has a category that the fit of `formula` {text!r} never saw. Use those in "
            f"{learnt['categories']}."
        )
