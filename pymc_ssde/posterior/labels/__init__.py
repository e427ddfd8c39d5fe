"""This folder undoes label switching. `mode_axes` finds the axes of the parameters that run over
the modes, and `relabelling` permutes them in each draw.
"""
