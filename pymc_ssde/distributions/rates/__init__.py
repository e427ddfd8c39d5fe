"""This folder reads the rates of a jump process, however the user gives them.

`matrices` brings any `rates` into the one shape that a process takes. `transition_rates` declares
rates by name and by formula, with the jumps that `transitions` reads. Rows with the same covariates
and the same offset form a group and share a matrix: `covariates` and `offsets` find those groups.
"""
