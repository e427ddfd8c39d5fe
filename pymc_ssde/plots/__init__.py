"""Pictures of a fit. `canvas` lays out a time axis and has `posterior` draw paths along it,
`observations` finds the data to set beside them, and `panels` draws both.
"""
