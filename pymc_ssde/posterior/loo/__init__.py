"""This folder computes the density of each observation given all the others.

Leave-one-out cross-validation needs those densities. A *point* is what is left out at once: one
scalar observation, or one vector. `log_likelihood` is the entry point, and `estimators` picks the
method for each point. `channels` handles normal observations of y. `mode_table`, `mode_points`,
`exposure_points` and `overlap_points` handle observations of z, and `hybrid_points` takes over for
a nonlinear SDE. `window_points` serves any other likelihood, which `entries` evaluates. Those two
estimators simulate y with `guides`. `predictive` draws from the same densities.
"""
