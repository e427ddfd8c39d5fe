"""The modes and the state of a new recording. `recording` matches a trace with the new model, and
a `Sampler` runs the usual steps while `Replay` holds the fitted parameters at one draw after
another. So the new data never move those parameters.
"""
