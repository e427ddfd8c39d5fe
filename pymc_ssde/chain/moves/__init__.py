"""This folder moves the path of z and the state y at fixed parameters, by calling kernels. `route`
has the base class `Route`, by which the rest of a chain asks for those moves.
"""
