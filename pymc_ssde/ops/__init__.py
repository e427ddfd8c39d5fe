"""Thin PyTensor wrappers, by which a graph calls kernels and gets their gradients, and the means to
evaluate a graph, and to tell which rows each entry depends on, without compiling it.
"""
