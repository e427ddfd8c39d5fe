"""This folder tells whether the draws can be trusted. `mixing` finds where the chains disagree
most, `agreement` tells label switching from different peaks, `step_length` tests `dt`,
`traded_places` finds levels that have each other's priors, and `diagnosis` words the report.
"""
