"""The PyMC step methods, and nothing else.

A step takes a point from PyMC, has `chain` or `grid` move it, and returns it with statistics. It
owns a generator and its tuning, shares a `ChainState` with the other steps of its chain, and gives
all of those as its `sampling_state`.
"""
