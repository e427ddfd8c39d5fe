"""The parameters. `assembly` turns a vector of values into a system and its density given a path,
and `tables` does so without an SDE. `target` adds the rest of the model, for `leapfrog` and `nuts`
to move under, and `alternation` does that by turns with the moves of the path.
`ways` calls the model in the same manner, to weigh the jumps within exposures.
`hybrid_density` takes the place of `assembly`'s density for a `HybridSDE`.
"""
