"""The PyMC step methods. Each takes a point from PyMC, has `chain` or `grid` move it, and returns
it with statistics. Its generator, its tuning and its chain's state make up its `sampling_state`.
"""
