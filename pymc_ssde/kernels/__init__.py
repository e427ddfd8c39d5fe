"""Numba kernels: arrays and a generator in, arrays out. Nothing here knows PyMC or PyTensor."""
