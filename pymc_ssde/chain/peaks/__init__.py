"""This folder lets a chain visit each peak of the posterior in proportion to its weight.

Start with `visiting`, which keeps the peaks of one chain. `normals` describes their shapes,
`numberings` finds those that only differ in the numbers of the modes or the signs of y, `following`
carries a state over to those, and `jumps` has the moves from one peak to another.
"""
