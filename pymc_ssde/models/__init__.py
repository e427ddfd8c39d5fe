"""Ready-made models. `clusters` summarises the data, `hyperparameters` turns that into priors, and
`conjugate` declares the model.
"""
