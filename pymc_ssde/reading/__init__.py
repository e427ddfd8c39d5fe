"""From a PyMC model to a `plan`, which holds no state of a chain. `processes` finds each path with
its SDEs, and `terms` proves how all else depends on them. `packed_process` gives each number that
the kernels need a place in one vector, of which a `FlatFunction` computes the few that vary.
"""
