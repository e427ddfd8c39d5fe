"""This folder holds estimates of the marginal likelihood.

`marginal_likelihood` has `log_marginal_likelihood`. It takes the prior from `parameter_space`, the
likelihood from `likelihood`, the renumberings of the modes from `numberings` and `roles`, a
proposal from `mixture`, and the estimator from `bridge`. `laplace` gives `diagnose` a quick
estimate for the peak on which a chain is.
"""
