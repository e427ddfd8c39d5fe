"""This folder holds the random variables that users declare, which draw and score through `ops`.

`jump_process`, `switching_sde` and `hybrid_sde` declare the processes, on the base class in
`variables`. `sde_starts` and `stationary_starts` give an SDE its initial law. `observed_modes` is
the likelihood of known modes, and `averages` and `sde_exposures` describe observations that last
for a time. `inverse_wishart` and `matrix_normal` are priors. `missing_values` and `refusals` keep
PyMC's own functions right on such models. The subfolder `rates` reads and declares the rates of
jumping, and `arguments` checks all else that users pass.

Shapes are written with K modes, n dimensions of the state, S series, G groups, and N *rows*. A row
is one observation time of one series.
"""

import pymc_ssde.distributions.missing_values  # noqa: F401  It registers its rewrites with PyMC.
