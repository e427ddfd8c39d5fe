"""This folder turns what was read from a model into the flat arrays that kernels take.

A kernel gets one vector of *values*, and arrays of indices that say where in it each rate,
coefficient and observation is. The indices are found once, and only a few values change from draw
to draw. `values` hands out the indices, `sources` finds those of Gaussian observations,
`tabulation` those of other likelihoods, and `packed_process` puts one process together.
`settled_gaps` takes the gaps between known modes out of its hidden Markov model.
"""
