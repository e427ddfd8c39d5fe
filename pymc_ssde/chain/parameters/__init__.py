"""This folder moves the continuous parameters by Hamiltonian Monte Carlo, and tunes that.

`parameter_sampler` makes one transition, and `parameter_updates` alternates those with sweeps of
the path. `tuning` holds what a chain learns: the step size, the `mass_matrix`, the length of
`fixed_trajectories`, and the `adapted_rates` that propose paths. `marginal` evaluates the density
with y integrated out, for moves that need no gradient. Where exposures overlap, `joint_sampler`
adds transitions that move the jumps too, which `joint_tuning` tunes. A `compiled_sampler` makes the
sweeps and the transitions together, as do `hybrid_sampler` for a nonlinear SDE and `summed_sampler`
without an SDE.
"""
