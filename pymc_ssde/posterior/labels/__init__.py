"""This folder undoes label switching. `mode_axes` finds the axes of the parameters that run over
the modes, `schemes` lists the orders that the possible jumps allow, `permuting` renumbers one
array, and `relabelling` renumbers each draw.
"""
