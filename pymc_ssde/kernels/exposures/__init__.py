"""This folder is for likelihoods of the time that z spends in each mode during an exposure.
`occupancy` computes those shares, `candidates` proposes the jumps of each gap, and
`endpoint_classes` weighs them.
"""
