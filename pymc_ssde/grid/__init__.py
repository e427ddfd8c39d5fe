"""This folder translates a PyMC model for the grid sampler, `GridGibbs`.

`cells` finds the variable behind each parameter, and `priors` reads its conjugate prior. `model`
makes of those the arrays for `kernels.grid`, and turns each sweep back into a point of the model.
`starting` chooses the steps of the grid and the start of a chain.
"""
