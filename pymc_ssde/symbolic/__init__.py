"""This folder analyses and rewrites PyTensor graphs without compiling them.

It tells what an expression depends on (`graph`), which observation times each of its entries uses
(`rows`), and whether it is affine (`affine`). It knows nothing of how a process is sampled. In this
folder a *node* is one operation of a graph, that is PyTensor's `Apply`, and never a point in time.
"""
