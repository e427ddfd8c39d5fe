"""This folder holds the checks of a fitted model against its data. `residuals` predicts each
observation from the earlier ones, and `hybrid_residuals` does so for a nonlinear SDE.
"""
