"""This folder holds ready-made models. `clusters` summarises the data, `hyperparameters` turns that
summary into priors, and `conjugate` declares the model.
"""
