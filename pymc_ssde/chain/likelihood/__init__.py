"""This folder turns the terms of a model's likelihood into the forms that the kernels take.

The kernels see a process as a `SwitchingSystem`: its rates and coefficients at fixed parameters,
its observation times (*rows*), and at each row some scalar Gaussian observations of y (*sites*) and
a table of log-likelihoods by mode. The model's Gaussian terms are exact sites, and need nothing
from here. Each other form is a `LikelihoodTerm`, which `term` defines:

- `tables` has the terms that depend on the mode and not on y.
- `student_t` has Student's t noise, which is Gaussian given random precisions.
- `fitted` has any other function of y at one row, for which fitted sites stand in.
- `occupancy` has the terms that depend on the time spent in each mode.

`combined` holds the list of these for one process, and builds the system from it.
"""
