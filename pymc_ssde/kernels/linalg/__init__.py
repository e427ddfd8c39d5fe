"""This folder holds the algebra of small matrices and of normal distributions, and the named tuples
of `arrays` that kernels pass to one another.
"""
