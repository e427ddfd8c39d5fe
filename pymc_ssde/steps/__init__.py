"""PyMC step methods, and the samplers of one process that they are made of."""
