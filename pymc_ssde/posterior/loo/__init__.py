"""This folder computes the density of each observation given all the others.

Leave-one-out cross-validation needs those densities. A *point* is what is left out at once: one
scalar observation, or one vector. `log_likelihood` is the entry point. `channels` handles normal
observations of y, `mode_points`, `exposure_points` and `overlap_points` handle observations of z,
`hybrid_points` takes over for a nonlinear SDE, and `predictive` draws from the same densities.
"""
