"""This folder is for likelihoods of the *occupancy*: the share of an exposure that z spends in each
mode. Every exposure is one gap between rows. `occupancy` computes those shares, `candidates`
proposes the jumps of each gap, and `endpoint_classes` weighs them.
"""
