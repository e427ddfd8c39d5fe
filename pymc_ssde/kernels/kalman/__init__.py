"""This folder is for y given a path of z, which is linear and Gaussian. `transitions` and `sites`
describe that model, `filtering` and `messages` pass forwards and backwards through it, and the
other modules make likelihoods, gradients and draws from those passes.
"""
