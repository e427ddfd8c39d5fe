"""This folder sums z out where the data see it only at the rows, which are the observation times.
The modes there are then a hidden Markov model. `gap_matrices` computes its transition matrices,
`summing` its likelihood and gradient, `backward_sampling` its draws, and `mode_filters` its
probabilities by row.
"""
