"""This folder computes the density of each observation given all others, for leave-one-out cross-
validation. `log_likelihood` is the entry point. `channels` handles normal observations of y,
`mode_points` and `exposure_points` those of z, and `predictive` draws from the same densities.
"""
