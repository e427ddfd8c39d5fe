"""This module selects the terms of a model's log-density that `filter_forward` scores.

A term is the log-density of one variable or potential. Those that are scored make up the density of
the observed data, once a process is summed out.
"""

from dataclasses import fields, replace

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_ssde.posterior.trace.fit import Fit
from pymc_ssde.reading.processes import Process, find_processes
from pymc_ssde.reading.terms import Kind, ProcessTerms, Term, names_of
from pymc_ssde.symbolic.rows import RowFinder


class _Scored(Process):
    """Stands for a process whose z is summed out wherever that is possible."""

    @property
    def is_summable(self) -> bool:
        """Return whether z can be summed out exactly, even if a sampler would gain nothing."""
        return not self.diffusions


class NotSummable(ValueError):
    """Signals that the process `name` cannot be summed out row by row, and gives the `cause`."""

    name: str
    cause: str


def _refusal(name: str, cause: str) -> NotSummable:
    error = NotSummable(
        f"filter_forward cannot sum {name} out of `model`, since {cause}. ssde.decode works on "
        "any model, but gives no score."
    )
    error.name, error.cause = name, cause
    return error


def _is_empty(terms: ProcessTerms, term: Term) -> bool:
    return term.observed is not None and 0 in terms.graph.shape(term.observed)


def _index_by_row(fit: Fit, terms: ProcessTerms, term: Term) -> None:
    """Assign rows to an observed term whose log-density does not seem to use the process.

    PyTensor may have simplified z away, as it can for one mode. Such data must stay in the score.
    """
    rv, process, graph = fit.model.values_to_rvs[term.observed], terms.process, terms.graph
    if set(process.members).isdisjoint(ancestors([rv])):
        return
    shape, ranks = graph.shape(term.logps[-1]), process.timeline.rank
    if terms.modes in graph.needs(*term.parameters) and term.missing is None:
        finder = RowFinder(
            graph, {terms.modes: np.arange(process.timeline.n_nodes)}, terms.modes, process.n_modes
        )
        tensors = list(zip(term.parameters, term.op.ndims_params, strict=True))
        term.rows = finder.last_rows(shape, tensors, 1)
    elif shape[:1] == ranks.shape:
        term.rows = np.repeat(ranks, int(np.prod(shape[1:])))
    if term.rows is None:
        raise _refusal(process.name, f"it has no effect on {rv.name}, whose rows are unclear")
    term.kind, term.logps, term.rows = Kind.BY_ROW, term.logps[-1:], term.rows.ravel()


def scored_terms(fit: Fit) -> ProcessTerms:
    """Return the terms of a fit's process, without those of unobserved variables.

    With exposures that do not overlap, the process gets the nodes of `Timeline.apart`. Raise an
    error if the process cannot be summed out row by row.
    """
    model, point = fit.model, {value.name: example for value, example in fit.examples.items()}
    process = _Scored(*(getattr(fit.process, field.name) for field in fields(Process)))
    terms = ProcessTerms(model, process, point)
    overlaps = process.timeline.overlaps
    if not overlaps and (process.rows.coupling or terms.of_kind(Kind.BY_EXPOSURE)):
        terms = ProcessTerms(model, replace(process, timeline=process.timeline.apart()), point)
    others = [rv for p in find_processes(model) if p.path is not process.path for rv in p.members]
    if shared := terms.acted_on_by() & {model.rvs_to_values[rv] for rv in others}:
        raise _refusal(process.name, f"its likelihood or dynamics also use {min(map(str, shared))}")
    for term in [t for t in terms.related if t.free is not None and not t.ends_in_free]:
        used = term.free in terms.needs(*(t for t in terms.all if t is not term))
        if used or (term.observed is not None and term.op.ndim_supp):
            raise _refusal(process.name, f"the data depend on unobserved values of {term.name}")
        if term.observed is None:
            terms.all.remove(term)
        else:  # PyMC lists the density of the observed part last.
            size, term.logps = int(np.prod(terms.graph.shape(term.logps[-1]))), term.logps[-1:]
            term.rows, term.pairs = (a if a is None else a[-size:] for a in (term.rows, term.pairs))
    terms.all[:] = [t for t in terms.all if t.kind is Kind.GAUSSIAN or not _is_empty(terms, t)]
    for term in terms.of_kind(Kind.UNRELATED):
        if term.observed is not None:
            _index_by_row(fit, terms, term)
    if not terms.are_tables and (tied := names_of(terms.of_kind(Kind.ACROSS_ROWS))):
        raise _refusal(process.name, f"{tied} ties several rows together")
    ends = {terms.values[d.ends] for d in process.diffusions if d.ends is not None}
    if overlaps and (late := names_of([t for t in terms.related if terms.needs(t) & ends])):
        raise _refusal(process.name, f"{late} uses y at the ends of exposures that overlap")
    terms.require_valid_observations()
    return terms


def with_unused_values(fit: Fit, terms: ProcessTerms) -> Fit:
    """Return the fit with placeholder draws for the missing parts of observed variables.

    PyMC computes the density of an observed part beside that of the missing one, which therefore
    needs some value.
    """
    split: list = [term.free for term in terms.related if term.missing is not None]
    examples = {v: fit.examples[v] for v in split}
    unused = {
        v.name: fit.labelled(np.broadcast_to(own, (len(fit), *own.shape)), [f"{v.name} entry"])
        for v, own in examples.items()
    }
    return fit.with_draws(fit.draws.assign(unused))
