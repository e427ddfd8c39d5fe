"""This folder reads a trace together with a model. `fit` has the class `Fit`, with which every
function of a trace begins. `fitted_data` refuses a model with other data, `matching` carries
parameters over to new data, and `evaluation` computes expressions at each draw.
"""
