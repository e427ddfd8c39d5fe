"""This folder holds what a chain carries from one step to the next: its `memory`, the `storage` of
its path in PyMC's point, the Gaussian `approximation` of a likelihood, and the `imputation` of
missing values. `layout` says where a process lies in the point and in the kernels' arrays.
`likelihood` evaluates terms by row, and `costs` estimates how long the moves take.
"""
