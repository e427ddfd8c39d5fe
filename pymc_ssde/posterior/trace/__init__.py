"""This folder reads a trace together with a model.

`fit` has the class `Fit`, with which every function of a trace begins. `fitted_data` refuses a
model with other data, `matching` and `codings` carry parameters and what formulas have learnt
over to new data, and `evaluation` computes expressions at each draw.

Throughout, a *row* is one observation time of one series, and a *node* is a row or the end of an
exposure. A trace stores the path of z as (time, mode) pairs in a fixed number of *slots*.
"""
