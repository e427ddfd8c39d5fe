"""This folder holds Hamiltonian Monte Carlo for the parameters.

`target` evaluates the log-posterior and its gradient, `leapfrog` integrates the dynamics, `nuts`
builds the tree of the No-U-Turn sampler, and `alternation` makes several transitions by turns with
sweeps of the path. `hybrid_turns` does that for a nonlinear SDE, and `summed_turns` without an SDE.
"""
