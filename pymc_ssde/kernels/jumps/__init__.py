"""Paths of z. `skeleton`, `windows` and `blocks` take a system and a path, and return a path.
`summing`, `particles`, `leave_one_out` and the `mode_*` files sum over paths. `entries` has what
they all need for jumps at known times. `densities` and `stationary` serve the distributions.
`occupancy` and `candidates` are for likelihoods of the time that is spent in each mode.
`spacing` says how wide a move should be, and `proposals` and `guided` what it tries.
"""
