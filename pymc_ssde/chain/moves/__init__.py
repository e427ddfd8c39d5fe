"""This folder moves the path of z and the state y at fixed parameters, by calling kernels.

Start with `path_moves`, which has the interface `PathMoves` that a route holds. `exact_paths`,
`occupancy_moves` and `overlap_moves` implement it too. The other modules have the single moves that
those put together.
"""
