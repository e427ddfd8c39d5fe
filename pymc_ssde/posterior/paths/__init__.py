"""This folder draws z, y and observations at any times, between the rows and after them. `sampling`
has `sample_paths`, and `path_draws` makes the draws of z and y. The other modules supply future
inputs and evaluate the model at the new times.
"""
