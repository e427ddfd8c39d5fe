"""This package plots a fit over time.

`canvas` lays out a time axis and draws paths along it. `observations` finds the data to set beside
them, `levels` finds the fitted level of data that depend on z alone, and `panels` has the public
functions, which paint all of these.
"""
