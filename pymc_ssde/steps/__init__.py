"""This folder holds the PyMC step methods, and the checks that follow `pm.sample`.

Each step takes a point (PyMC's dictionary of the current values), has `chain` or `grid` move it,
and returns it with statistics. `bffb` moves the path z and the state y, `marginal_nuts` the
continuous parameters, and `marginal_metropolis` the discrete ones. `grid_gibbs` moves them all on a
time grid, for comparison. `process_step` is the base class of these steps.
"""
