"""This package plots a fit.

`panels` has the two plots over time. For those, `canvas` lays out a time axis and draws paths along
it, `observations` finds the data to set beside them, and `levels` finds the fitted level of data
that depend on z alone. Every other plot has a module of its own. They all read their arguments with
`arguments`, and take their axes, their legends and the look of each mode from `style`.
"""
