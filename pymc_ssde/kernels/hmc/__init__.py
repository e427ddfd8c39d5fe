"""This folder holds Hamiltonian Monte Carlo for the parameters. `target` evaluates the log-
posterior and its gradient, `leapfrog` integrates, `nuts` builds the tree, and `alternation` makes
several transitions by turns with moves of the path.
"""
