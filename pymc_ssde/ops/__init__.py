"""Thin PyTensor wrappers, by which a graph calls kernels and gets their gradients, and the means to
evaluate a graph, and to tell which rows each entry depends on, without compiling it. A
`FlatFunction` lets kernels call a graph, and `unrolling` spares the small ones their compiling. A
`Field` has two of them, for the drift and the rates of a `HybridSDE`, whose indices have
`index_guards`. `step_length` tests the steps of its `Mesh`.
"""
