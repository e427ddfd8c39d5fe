"""This folder holds the checks of a fitted model against its data. `residuals` predicts each
observation from the earlier ones.
"""
