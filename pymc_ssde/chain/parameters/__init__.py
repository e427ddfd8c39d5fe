"""This folder moves continuous parameters by Hamiltonian Monte Carlo, with y integrated out, and
tunes that. `parameter_sampler` makes one transition, and `parameter_updates` alternates those with
moves of the path. The other modules each tune one thing.
"""
