"""This folder lets kernels call parts of the user's model. A `flat_function` maps one vector to
another, and is compiled unless `unrolling` can turn it into a short program. A `field` has two of
them, for the drift and the rates of a `HybridSDE`.
"""
