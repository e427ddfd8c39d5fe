"""This folder holds log-densities with their gradients. `assembly`, `tables` and `hybrid_density`
give those of the parameters with a linear SDE, with none, and with a nonlinear one.
`normal_groups` and `known_modes` speed up common cases of `tables`. `processes` gives those of z
and y themselves, and the other modules their stationary distributions.
"""
