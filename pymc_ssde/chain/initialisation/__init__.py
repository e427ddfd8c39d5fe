"""This folder looks for the dominant peak of the posterior as tuning begins.

Start with `search`, which starts short `runs` from the `guesses` of the modes, some of which come
from an `autoregression`. `matching` compares guesses, `climbing` takes parameters uphill, and
`secondary_peaks` tells which other peaks have a share of the weight.
"""
