"""This folder holds the particle filters, which estimate the likelihood with z and y summed out.

`particles` has the filter for Gaussian observations, and `guided_particles` that for any other
likelihood. Both work on a `population`, which `linear_particles` or `hybrid_particles` takes from
one row to the next, according to the transition. A likelihood of the occupancy needs the jumps
too, which `path_particles` carry and `linear_path_steps` or `hybrid_path_steps` extend.
`predictive_tails` finds how far out each observation of a nonlinear SDE lies in its prediction.
"""
