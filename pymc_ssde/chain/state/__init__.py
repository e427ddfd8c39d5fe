"""This folder holds what a chain carries from one step to the next: its `memory`, the `storage` of
its path in PyMC's point, the Gaussian `approximation` of a likelihood, and the `imputation` of
missing values. `likelihood` evaluates the terms that are not Gaussian, and `costs` estimates how
long the moves take.
"""
