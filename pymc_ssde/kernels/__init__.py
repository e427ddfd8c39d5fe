"""Numba kernels: arrays and a generator in, arrays out. Nothing here knows PyMC or PyTensor. Each
folder builds on those after it: `grid`, `parameters`, `hybrid`, `jumps`, `states`, `base`.
"""
