"""This folder holds the checks of a fitted model against its data.

`residuals` predicts each observation from the earlier ones. It finds those observations with
`entries`, their distribution functions with `tails`, and mixes these over the modes with
`predictions` or over particles with `particle_residuals`. `replicates` simulates the process
again and `replicated_data` its observations, and `estimators` summarises real and simulated paths.
"""
