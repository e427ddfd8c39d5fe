"""This folder reads a PyMC model once, into a `Plan` that holds no state of a chain.

`processes` finds each jump process with its SDEs. `terms` sorts the rest of the log-density by how
it depends on them, with the help of `translation` and `classification`, and `gradients`
differentiates it. `invalid_values` and `singularities` refuse a model that cannot be sampled,
trying it at values from `probes` and `neighbours`. `checksum` and `fingerprint` compute the numbers
by which a trace recognises its model.
"""
