"""From a PyMC model to a plan for the kernels. Nothing here holds any state of a chain.

`processes` finds each path with its SDEs, `terms` proves how every other term depends on them, and
`plan` keeps the result. `packed_process` gives each number that the kernels need a place in one
vector, of which a `FlatFunction` computes the few that vary.
"""
