"""This folder treats y given a path of z, which is a linear Gaussian state-space model.

`transitions` and `sites` build that model's dynamics and observations. `filtering` runs the Kalman
filter through it, and `messages` the backward filter. The other modules make likelihoods, gradients
and draws from those passes. Start with `transitions`; `linalg.arrays` explains the records that all
of them exchange.
"""
