"""This folder holds the PyTensor Ops by which a graph calls kernels and gets their gradients.
`kernel_op` has the general one, and `processes`, `stationary` and `hybrid` build the densities and
the draws of the distributions from such Ops.
"""
