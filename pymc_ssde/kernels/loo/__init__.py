"""This folder computes the density of each observation given all others, for a process that drives
an SDE. The nearby jumps are integrated out by importance sampling.

A linear y is integrated out exactly: `leave_one_out` serves observations of y, and `mode_cavities`
those that depend on the mode alone. `hybrid_points` serves both for a nonlinear SDE, with the
weights of `guided_weights`. `candidates` draws z and y near a row, for a likelihood of any other
form. These last three draw the jumps with `conditional_segments`, the last two through `pools`.
"""
