"""This folder is for likelihoods of the *occupancy*: the share of an exposure that z spends in each
mode. `occupancy` computes those shares. If every exposure is one gap between rows, `candidates`
proposes the jumps of each gap, and `endpoint_classes` weighs them. `redrawing` draws the path among
the few that `allotments` picks. Otherwise `overlaps` moves the path in `separate_windows`, with
proposals from `edits`.
"""
