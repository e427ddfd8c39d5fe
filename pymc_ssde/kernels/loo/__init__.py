"""This folder computes the density of each observation given all others beside an SDE, with y
integrated out exactly and the nearby jumps by importance sampling.
"""
