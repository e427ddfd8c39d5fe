"""This folder holds estimates of the marginal likelihood. `laplace` estimates that of the peak on
which a chain is.
"""
