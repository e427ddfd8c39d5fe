"""This package holds the numerical code, which Numba compiles.

A kernel takes arrays and a generator and returns arrays, and nothing here imports PyMC or PyTensor.
Python can call any kernel that takes and returns no `Matrix`, so it can be tested alone.
`jit.compilation` says how to write one.
"""
