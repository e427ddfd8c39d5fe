"""This module holds the version of the package, which the build and every trace take from here."""

__version__ = "0.2.0"

# A trace has this name twice: as an attribute of its posterior, and as a statistic. PyMC lets the
# package set the attribute only while it checks convergence, whereas a step can always record a
# statistic. That has to be a number, which is 200 for 0.2.0 and 10203 for 1.2.3.
NAME_IN_TRACE = "pymc_ssde_version"
VERSION_NUMBER = int("".join(part.zfill(2) for part in __version__.split(".")[:3]))
