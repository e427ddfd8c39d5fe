"""This folder computes the density of each observation given all others, for a process that drives
an SDE. y is integrated out exactly, and the nearby jumps by importance sampling. `leave_one_out`
serves observations of y, and `mode_cavities` those that depend on the mode alone.
"""
