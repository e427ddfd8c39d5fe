"""What users declare. Arguments are checked, matched to series and brought to full shape, and times
become a `Timeline`. The result is a PyMC variable that draws and scores through `ops`. Known modes
are read (`known_modes`), held against the rates (`reachability`), and become `observed_modes`.
`exposures` add nodes to the timeline, and `averages` and `sde_exposures` say what happens in them.
`missing_values` and `refusals` keep PyMC's own functions right on such models.
"""

import pymc_ssde.distributions.missing_values  # noqa: F401  It registers its rewrites with PyMC.
