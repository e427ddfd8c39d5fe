"""This folder translates a PyMC model for the grid sampler, `GridGibbs`.

`cells` finds the variable behind each parameter, and `priors` reads its conjugate prior. `model`
makes of those the arrays for `kernels.grid`, and turns each sweep back into a point of the model.
`starting` chooses the steps of the grid and the start of a chain.

The sampler is that of Köhs, Alt and Koeppl (ICML 2022). This table says where each part of that
paper is, and what does its job without a grid. Names in lower case are modules of `kernels`.

| Part of the paper                     | As in the paper     | Without a grid         |
|---------------------------------------|---------------------|------------------------|
| §2.1 Jump process and its simulation  | `ctmc.simulation`   | the same               |
| §2.1, §2.2 Switching SDE              | `SwitchingSDE`      | `kalman.transitions`   |
| §3 Algorithm 1                        | `grid.sweep`        | `BFFB`, `MarginalNUTS` |
| §3.1, App. A.1 Information filter     | `grid.states`       | `kalman.messages`      |
| §3.1, App. A.2 Posterior SDE          | `grid.states`       | `kalman.sampling`      |
| §3.2, App. B Wonham-type filter       | `grid.modes`        | `moves.uniformization` |
| §3.2 Backward rates and thinning      | `grid.modes`        | also `moves.windows`   |
| §3.3, App. C Initial mode and rates   | `grid.parameters`   | `ctmc.paths`           |
| §3.3, App. C All other parameters     | `grid.parameters`   | `kalman.evidence`      |

The observation model of §2.2 and the priors of §3.3 are `conjugate_model`, with the hyperparameters
of App. D.1 from `models.hyperparameters`. The summaries of §4 are `mode_probabilities`,
`sample_paths`, `plot_modes` and `plot_paths`.

The manual lists the corrections to the paper that change its results. No result depends on these:

- §3.1: F, m and Σ have (N - k + 1) n rows, and not (N - k) n.
- §3.3: The acceptance probability is the smaller of the printed ratio and 1.
- App. A.1: The Fourier rule is 𝓕{y f} = i ∇f̂, without the gradient of f. The proof for a singular F
  needs F D Fᵀ, and not Fᵀ D F. The block covariance of the reset conditions is Σ, and not M.
- App. B: The increment of the indicator is Σ Λ(z′, z) 1(Z = z′) dt, plus a martingale. The Itô term
  of log E[G] is ϖᵀ D ϖ, since ϖ already holds D⁻¹. The final filter equation has Σ Λ(z′, z) p_f(z′)
  and the innovation dy - f̄ dt, as in §3.2.
- App. C: The last column of Ȳ is at s_L, and not at s₁.
- App. D.1: The inverse-Wishart is defined above n - 1 degrees of freedom; n + 2 is the least
  integer with a finite mean. One observation covariance serves all modes, so its Σ is pooled, and
  its second hyperparameter is λ_x.
"""
