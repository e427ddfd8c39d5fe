"""This folder draws z, y and observations at any times, between the data and after them.

A *row* is one observation time of one series. A *node* is a row or the end of an exposure; a
`HybridSDE` also has nodes between its steps. A *bridge* is a draw between two rows given both of
them, and a *forecast* is a draw after the last row of a series.

`sampling` has `sample_paths`. `segments` divides the requested times into bridges and forecasts,
and `path_draws` loops over the draws of the fit, asking `linear_paths` or `hybrid_paths` for each.
`observations` then draws the observed variables. The other modules supply future inputs and
evaluate the model at the new times.
"""
