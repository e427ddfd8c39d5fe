"""This folder turns what was read from a model into the flat arrays that kernels take. `values`
gives each number an index in one vector, `sources` and `tabulation` do that for the likelihood, and
`packed_process` puts one process together.
"""
