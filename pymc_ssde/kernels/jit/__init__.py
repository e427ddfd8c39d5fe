"""This folder says how kernels are compiled, cached and interrupted, and how they call a part of
the user's model. It holds no statistics. `compilation` has the decorators, and is the place to
start.
"""
