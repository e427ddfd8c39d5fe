"""This folder undoes label switching. `mode_axes` finds the axes of the parameters that run over
the modes, and `reflections` the signs that follow those of y, both by `probes`. `schemes` lists the
orders that the possible jumps allow, `permuting` renumbers one array, `relabelling` each draw, and
`renumbering` a running chain.
"""
