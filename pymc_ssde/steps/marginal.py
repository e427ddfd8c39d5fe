"""The log-density of the parameters and the paths, with y and missing values integrated out."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pymc_ssde.kernels.assembly import log_density_of
from pymc_ssde.kernels.paths import modes_at_rows
from pymc_ssde.steps.process_view import Draft, ProcessView
from pymc_ssde.steps.reading.flat_function import FlatFunction
from pymc_ssde.steps.reading.neighbours import Point
from pymc_ssde.steps.reading.routes import Route
from pymc_ssde.steps.reading.terms import Kind, Term


def _names_in(view: ProcessView) -> set[str]:
    """Of the process's own variables and of the terms that depend on it."""
    own = [*view.process.members, *(diffusion.rv for diffusion in view.process.diffusions)]
    return {item.name for item in [*own, *view.structure.related]}


class TermSum:
    """Some terms that the kernels of a process leave to the model's graph."""

    def __init__(self, view: ProcessView, terms: list[Term]) -> None:
        self.view, self.terms = view, terms
        self._function = FlatFunction(
            view.structure.graph, [p.sum() for t in terms for p in t.logps]
        )

    def density_of_terms(self, point: Point) -> float:
        return float(self._function(point).sum())


class Marginal:
    """Integrates out the y of each of `views` that shares no term with an earlier one.

    Those are kept in `views`. Under approximate sites the result is the model's density over that
    with which the sites propose the draft's y, which is an unbiased estimate of the integral.
    With `variable`, terms that do not depend on it are left out.
    """

    def __init__(self, views: Sequence[ProcessView], variable: Variable | None = None) -> None:
        self.views: list[ProcessView] = []
        taken: set[str] = set()
        for view in views:
            if taken.isdisjoint(names := _names_in(view)):
                self.views.append(view)
                taken |= names
        self.other_terms: list[TermSum | None] = []
        for view in self.views:
            structure, own = view.structure, _names_in(view)
            terms = [
                term
                for term in structure.of_kind(Kind.UNRELATED, Kind.BY_ROW, Kind.ACROSS_ROWS)
                if term.name in own or (view is self.views[0] and term.name not in taken)
                if term not in view.approximated
                if variable is None or variable in structure.needs(term)
            ]
            self.other_terms.append(TermSum(view, terms) if terms else None)

    def given_paths(self, drafts: Sequence[Draft]) -> float:
        """All but the correction for approximate sites, which alone needs the states."""
        total = 0.0
        for view, draft, terms in zip(self.views, drafts, self.other_terms, strict=True):
            if view.route is Route.HELD:
                view.hold_states(draft)
            values = view.wired.values_at(draft.point)
            total += log_density_of(values, draft.path, view.layout, view.process.is_free)
            if terms is not None:
                total += terms.density_of_terms(view.showing(draft.point, draft.path))
        return total

    def correction(self, drafts: Sequence[Draft]) -> float:
        total = 0.0
        for view, draft in zip(self.views, drafts, strict=True):
            if view.approximated:
                total += view.log_weights(draft.point, draft.path, draft.states).sum()
                total += view.sites.log_constant(modes_at_rows(draft.path, view.process.rows))
        return total

    def at(self, point: Point) -> float:
        drafts = [view.open(point) for view in self.views]
        return self.given_paths(drafts) + self.correction(drafts)
