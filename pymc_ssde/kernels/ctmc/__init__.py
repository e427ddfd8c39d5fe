"""This folder holds the continuous-time Markov chain z by itself: the stored form, the density and
the simulation of its paths, its transition probabilities, and bridges between given modes.
"""
