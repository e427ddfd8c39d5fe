"""This folder holds Algorithm 1 of Köhs, Alt and Koeppl (ICML 2022), a Gibbs sampler on a grid.

Start with `sweep`, which states the algorithm. It draws y with `states`, z with `modes`, and the
parameters with `parameters`. `arrays` describes the problem that they all work on.
"""
