"""A model as Algorithm 1 of Köhs, Alt and Koeppl (ICML 2022) sees it.

`cells` finds the variable behind each entry of a parameter, and `priors` its conjugate prior.
`model` makes of those the arrays for `kernels.grid`, and turns each sweep back into a point.
"""
