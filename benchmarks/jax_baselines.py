"""dynamax's filters under the NUTS of BlackJAX, with a dense mass matrix, in double precision."""

import time

import numpy as np

STEPS = 1000  # of tuning, and of sampling


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _nuts(log_density, start, seed):
    """The draws, and the seconds that they and their tuning took once all was compiled."""
    import blackjax

    jax = _jax()

    def run(key):
        tuning_key, key = jax.random.split(key)
        tuning = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=False
        )
        (state, settings), _ = tuning.run(tuning_key, jax.numpy.asarray(start), num_steps=STEPS)
        kernel = blackjax.nuts(log_density, **settings).step

        def step(state, key):
            state, _ = kernel(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, STEPS))[1]

    compiled = jax.jit(run).lower(key := jax.random.key(seed)).compile()
    began = time.perf_counter()
    return np.array(compiled(key)), time.perf_counter() - began


def _normal(values, mean, sd):
    return -0.5 * (((values - mean) / sd) ** 2).sum()


def dynamax_kalman(problem, seed):
    """For `problems.one_mode_in`."""
    jax = _jax()
    from dynamax.linear_gaussian_ssm import inference

    jnp, n, gap = jax.numpy, problem.x.shape[1], problem.times[1]

    def log_density(position):
        A, (b, log_q, log_sigma) = position[: n * n].reshape(n, n), position[n * n :].reshape(3, n)
        # Van Loan's exponential, with a constant coordinate for b.
        drift = jnp.zeros((n + 1, n + 1)).at[:n, :n].set(A).at[:n, n].set(b)
        noise = jnp.diag(jnp.append(jnp.exp(2 * log_q), 0.0))
        whole = jax.scipy.linalg.expm(gap * jnp.block([[drift, noise], [0 * drift, -drift.T]]))
        F, V = whole[: n + 1, : n + 1], whole[: n + 1, n + 1 :] @ whole[: n + 1, : n + 1].T
        parameters = inference.make_lgssm_params(
            jnp.zeros(n),
            jnp.eye(n),
            F[:n, :n],
            V[:n, :n],
            jnp.eye(n),
            jnp.diag(jnp.exp(2 * log_sigma)),
            dynamics_bias=F[:n, n],
        )
        prior = _normal(A, -1.5 * np.eye(n), 0.25) + _normal(b, 0, 0.5)
        prior += _normal(log_q, 0, 0.5) + _normal(log_sigma, -1.5, 0.5)
        return prior + inference.lgssm_filter(parameters, jnp.asarray(problem.x)).marginal_loglik

    start = np.r_[-1.5 * np.eye(n).ravel(), np.zeros(2 * n), np.full(n, -1.5)]
    draws, seconds = _nuts(log_density, start, seed)
    A, b, log_q, log_sigma = np.split(draws, n * n + n * np.arange(3), axis=1)
    named = {"A": A, "b": b, "q": np.exp(log_q), "sigma": np.exp(log_sigma)}
    return np.hstack([named[name] for name in problem.parameters]), seconds


def dynamax_forward(problem, seed):
    """For `problems.hidden_markov`.

    The position is scaled to the number of rows. BlackJAX starts from a unit mass matrix and
    shrinks towards a fixed one, so a narrow posterior would otherwise take it many times as long.
    """
    jax = _jax()
    from dynamax.hidden_markov_model import hmm_filter

    jnp, scale = jax.numpy, (500 / len(problem.x)) ** 0.5

    def log_density(position):
        position = scale * position
        rates, level, sigma = jnp.exp(position[:2]), position[2:4], jnp.exp(position[4])
        stationary = jnp.stack([rates[::-1], rates[::-1]]) / rates.sum()
        matrix = stationary + jnp.exp(-rates.sum() * problem.times[1]) * (jnp.eye(2) - stationary)
        table = jax.scipy.stats.norm.logpdf(problem.x[:, None], level, sigma)
        prior = (2 * position[:2] - 8 * rates).sum() + _normal(level, np.array([0.3, 0.7]), 0.1)
        prior += _normal(sigma, 0, 0.2) + position[4]
        return prior + hmm_filter(jnp.full(2, 0.5), matrix, table).marginal_loglik

    draws, seconds = _nuts(log_density, np.array([-1.4, -1.4, 0.3, 0.7, -1.8]) / scale, seed)
    draws *= scale
    draws[:, [0, 1, 4]] = np.exp(draws[:, [0, 1, 4]])
    return draws, seconds
