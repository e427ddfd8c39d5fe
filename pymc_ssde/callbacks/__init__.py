"""This folder lets compiled kernels call parts of the user's model.

`flat_function` wraps a graph as a function from one vector to another. That function is compiled
with Numba, unless `unrolling` can turn it into a short list of scalar operations, with the help of
`program_writer` and `lookups`. `field` has two such functions, for the drift and the rates of a
`HybridSDE` and for their gradient, and `machine_code` compiles their lists. `index_guards` keeps
the indices in the user's functions within bounds. A compiled graph can in turn call a kernel by
`kernel_calls`, as `lane_functions` makes it do for large exponentials and logarithms.
"""
