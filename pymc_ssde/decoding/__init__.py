"""This package infers the modes and the state of a new recording, under an earlier fit.

Its target is the distribution

    p(parameters | old data) p(z, y | parameters, new data),

in which the new data never move the fitted parameters. `recording` matches a trace with the new
model. A `Sampler` then runs the usual steps, while `Replay` holds the fitted parameters at one draw
after another.
"""
