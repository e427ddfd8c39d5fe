"""Thin PyTensor wrappers, by which a graph calls kernels and gets their gradients, and the means to
evaluate a graph without compiling it.
"""
