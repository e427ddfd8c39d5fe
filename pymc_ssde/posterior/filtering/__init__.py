"""This folder computes what was known at each row, from that row and the earlier ones. `forward`
has `filter_forward`, which is exact without an SDE and otherwise runs `particle_filters`. The other
modules find and evaluate the terms that it scores.
"""
