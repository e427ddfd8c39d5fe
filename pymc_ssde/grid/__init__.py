"""A model as Algorithm 1 sees it. `cells` and `priors` find the variable and the conjugate prior of
each parameter; `model` makes of those the arrays for `kernels.grid`, and of each sweep a point.
"""
