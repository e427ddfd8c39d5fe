"""Functions of a trace: paths and forecasts, summaries, relabelling and model choice.

Each begins with `fit`, which checks a trace against its model. `evaluation` then gives the model's
numbers at each draw, kernels work on those, and the result comes back labelled.
"""
