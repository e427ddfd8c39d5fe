"""This folder analyses and rewrites PyTensor graphs without compiling them. It tells what an
expression depends on, which rows each of its entries uses, and whether it is affine. It knows
nothing of a process.
"""
