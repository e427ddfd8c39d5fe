"""This folder sums z out where the data see it only at the rows, so that the modes there are a
hidden Markov model. `gap_matrices` computes its transition matrices, `summing` its likelihood,
gradient and draws, and `mode_filters` its probabilities by row.
"""
