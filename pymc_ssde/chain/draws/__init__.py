"""This folder puts one draw together. `schedule` alternates the moves of the path and of the
parameters, `discrete_updates` moves discrete parameters, and `audit` compares the density that they
use with PyMC's own.
"""
