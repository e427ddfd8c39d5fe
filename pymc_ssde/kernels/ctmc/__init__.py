"""This folder holds the continuous-time Markov chain z by itself: the stored form, the density and
the simulation of its paths, its transition probabilities, and bridges between given modes.

A *row* is one observation time of one series, and a *gap* is the time between two adjacent rows.
The rates are constant within a gap, and gaps that have the same rates form a *group*. A path is a
list of *entries*, each a time and the mode that holds from then on.
"""
