"""This folder holds the PyTensor Ops by which a graph calls kernels and gets their gradients.

`kernel_op` has the general Op. From such Ops, `processes`, `stationary` and `hybrid` build the
densities and the draws of the distributions. `mesh` cuts time into the steps of a `HybridSDE`, and
`step_length` tests whether those are short enough.
"""
