"""This folder reads a PyMC model once, into a `plan` that holds no state of a chain. `processes`
finds each jump process with its SDEs, and `terms` sorts the rest of the log-density by how it
depends on them. Other modules refuse an invalid model, or compute the numbers by which a trace
knows its model.
"""
