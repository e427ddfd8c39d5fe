"""This extension links each public name to its page, and shows the arguments of the classes."""

import inspect

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.util.inspect import stringify_signature

import pymc_ssde

# Elsewhere these are more often ordinary words, or variables of a result.
ONLY_WITH_PREFIX = {"average", "parameters"}


def link_names(app, doctree):
    """Turn `kinetics` and `ssde.kinetics` into links, unless they are in a link or a heading."""
    own_page = app.env.docname.rpartition(".")[2]
    for code in list(doctree.findall(nodes.literal)):
        name = code.astext().removeprefix("ssde.").removesuffix("()")
        if name not in pymc_ssde.__all__ or name == own_page or code.astext() in ONLY_WITH_PREFIX:
            continue
        if isinstance(code.parent, nodes.paragraph | nodes.strong | nodes.emphasis):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=f"pymc_ssde.{name}")
            code.replace_self(link)
            link += code


def class_signature(app, what, name, own, options, signature, returns):
    """Replace the `*args` of PyMC's base classes with the arguments that a user passes."""
    if what != "class":
        return None
    if name.removeprefix("pymc_ssde.") not in pymc_ssde.__all__:
        return "", None  # A class of results is never called by users.
    for method in ("dist", "__init__"):
        if method in vars(own):
            found = list(inspect.signature(getattr(own, method)).parameters.values())
            first = [found[0].replace(name="name")] if method == "dist" else []
            shown = inspect.Signature(first + [p for p in found if p.name != "self"])
            return stringify_signature(shown, show_annotation=False), None
    return None


def setup(app):
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-signature", class_signature, priority=100)
    return {"parallel_read_safe": True}
