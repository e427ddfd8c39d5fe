"""This folder reads data as users hold them, and knows nothing of PyMC or of a process.

`columns` reads the columns of any data frame library, `dates` and `durations` read times and
lengths of time, and `comparing` matches labels. `formulas` makes a design matrix of the columns
that `covariates` reads.
"""
