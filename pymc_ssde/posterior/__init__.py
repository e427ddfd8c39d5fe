"""Functions of a trace. Each begins with `fit`, which checks it against its model. `evaluation`
gives the model's numbers at each draw, kernels work on those, and the result comes back labelled.
"""
