"""This package runs one Markov chain. Each process of a model takes one of the `routes`, which says
how its path, its state y and its parameters move. From the top, `draws` decides what one draw
consists of, `initialisation` finds where to start, `parameters` moves the parameters, `moves` moves
the path and y, `likelihood` turns the model's terms into what the kernels take, and `state` holds
what changes along the chain.
"""
