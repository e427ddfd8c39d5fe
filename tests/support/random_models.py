"""Small models composed at random from the expressions that users write."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import ifelse

import pymc_ssde as ssde

N = 6


class _Composer:
    def __init__(self, rng, exposed):
        self.exposed = exposed
        self.rng, self.n_modes, self.count = rng, int(rng.integers(2, 4)), 0
        self.w = pm.Normal("w", self.data(0.0), self.data(1.0), shape=3)
        self.s = pm.LogNormal("s", self.pick(lambda: 0, lambda: 0.1 * self.w[0]), 0.3, shape=2)
        self.k = self.pick(
            lambda: pm.Bernoulli("k", 0.4),
            lambda: pm.Categorical("k", [0.2, 0.5, 0.3]),
            lambda: pm.Binomial("k", 2, pt.sigmoid(self.w[1])),
        )
        self.shared = [self.w[2]]

    def pick(self, *options):
        return options[self.rng.integers(len(options))]()

    def name(self, stem):
        self.count += 1
        return f"{stem}{self.count}"

    def data(self, value):
        return self.pick(lambda: value, lambda: pm.Data(self.name("data"), value))

    def scalar(self):
        w, k, rng = self.w, self.k, self.rng
        one, other = (self.shared[i] for i in rng.integers(len(self.shared), size=2))
        found = self.pick(
            lambda: one,
            lambda: w[rng.integers(3)],
            lambda: w[k],
            lambda: w[w > 0].sum(),
            lambda: w[w > 0].sum() + w[w < -0.5].sum(),
            lambda: 0.5 * w[w > 0.2].size,
            lambda: w[:k].sum(),
            lambda: pt.dot(w[k:], w[k:]),
            lambda: 0.3 * pt.arange(k + 1).sum(),
            lambda: pt.repeat(w[:1], k).sum(),
            lambda: pt.concatenate([w[w > 0], [1.0]])[0],
            lambda: pt.concatenate([w[pt.nonzero(w < 0)], [0.0]]).mean(),
            lambda: (w * self.data(np.eye(3)[rng.integers(3)])).sum(),
            lambda: w[np.array([True, False, True])].sum(),
            lambda: w @ rng.integers(2, size=3).astype(float),
            lambda: w[k].set(0.0).sum(),
            lambda: pt.zeros(2)[[0, 0, 1]].inc(w)[0],
            lambda: pt.maximum(w, 0).sum(),
            lambda: pt.switch(k, one, other),
            lambda: ifelse(w[0] > 0, w[1], w[2]),
            lambda: k * one,
            lambda: pt.tanh(one * other),
            lambda: one - self.data(0.7) * other,
        )
        self.shared.append(pt.as_tensor(found).astype("float64"))
        return self.shared[-1]

    def vector(self, size):
        w, rng = self.w, self.rng
        design = pt.constant(rng.normal(0, 0.5, (size, 3)))
        return self.pick(
            lambda: pt.constant(rng.normal(size=size)),
            lambda: pt.stack([self.scalar() for _ in range(size)]),
            lambda: w[self.data(rng.integers(3, size=size))],
            lambda: pt.sort(w)[rng.integers(3, size=size)],
            lambda: self.scalar() * rng.integers(2, size=size),
            lambda: self.scalar() + self.data(rng.normal(size=size)),
            lambda: design @ w,
            lambda: (design[:, w > 0] * w[w > 0]).sum(axis=1),
            lambda: pt.zeros(size)[self.k % size].set(self.scalar()),
        )

    def positive(self, size):
        return self.pick(
            lambda: self.s[self.rng.integers(2, size=size)],
            lambda: pt.exp(pt.tanh(self.vector(size))),
            lambda: self.s[self.k % 2] * self.data(self.rng.uniform(0.5, 1.5, size)),
        )

    def process(self):
        rng, n_modes = self.rng, self.n_modes
        series = self.pick(lambda: None, lambda: rng.permutation(np.arange(N) % 2))
        rates = self.positive(n_modes * (n_modes - 1))
        times = np.cumsum(rng.uniform(0.2, 1, N))
        exposure = (
            np.diff(times, append=9) * rng.choice([0.5, 1], N) / [1, 1, 1, 1, 1, 9]
            if self.exposed
            else None
        )
        z = ssde.MarkovJumpProcess(
            "z", rates, times=times, series=series, max_jumps=40, exposure=exposure
        )
        start = {"init_mean": self.scalar(), "init_cov": self.positive(1)[0]}
        A, b, D = -self.positive(n_modes), self.vector(n_modes), self.positive(n_modes)
        if rng.random() < 0.7:
            group = self.pick(lambda: None, lambda: np.arange(N) % 2)
            b = b if group is None else pt.stack([b, self.vector(n_modes)])
            return z, self.seen(ssde.SwitchingSDE("y", z, A=A, b=b, D=D, group=group, **start))
        A = A[:, None, None] * np.array([[1, 0.5], [-0.3, 1]])
        y = self.seen(ssde.SwitchingSDE("y", z, A=A, b=self.vector(2), D=D[0], **start))
        return z, self.pick(lambda: y[:, 1], lambda: y @ self.vector(2), lambda: y.sum(axis=1))

    def seen(self, y):
        return self.pick(*[lambda: ssde.average(y)] * 2, lambda: y) if self.exposed else y

    def by_mode(self, z):
        own = self.vector(self.n_modes)
        return (
            self.pick(lambda: own[z], lambda: ssde.occupancy(z) @ own) if self.exposed else own[z]
        )

    def mean(self, z, y):
        """An expression and its length."""
        w, rng, by_mode = self.w, self.rng, lambda: self.by_mode(z)
        for _ in range(rng.integers(3)):
            y = self.pick(
                lambda y=y: y + self.scalar(),
                lambda y=y: self.scalar() * y,
                lambda y=y: y - self.vector(N),
                lambda y=y: y + by_mode(),
                lambda y=y: y * by_mode(),
                lambda y=y: y / self.positive(N),
                lambda y=y: pt.where(pt.eq(z, 1), y, self.scalar()),
                lambda y=y: pt.where(self.vector(N) > 0, y, 0.0),
                lambda y=y: y[rng.integers(N)].set(self.scalar()),
            )
        if rng.random() < 0.2:
            return self.pick(
                lambda: (y[1:] - y[:-1], N - 1),
                lambda: (y[1:] + by_mode()[:-1], N - 1),
                lambda: (by_mode()[1:] - by_mode()[:-1], N - 1),
                lambda: (y[self.k : self.k + 3], 3),
                lambda: (y[self.vector(N) > 0].sum() + np.zeros(2), 2),
                lambda: ((y[:, None] * w[w > 0]).sum(axis=1), N),
                lambda: (y + pt.eq(z, 0).mean(), N),
            )
        return self.pick(
            lambda: (y, N),
            lambda: (y, N),
            lambda: (by_mode(), N),
            lambda: (y[self.data(rng.integers(N, size=4))], 4),
            lambda: (y[np.arange(N) % 3 > 0], 4),
            lambda: (pt.concatenate([y[::-2], self.vector(2)]), 5),
        )

    def likelihood(self, z, y):
        (mean, size), name, rng = self.mean(z, y), self.name("x"), self.rng
        x, counts = rng.normal(size=size), rng.poisson(2, size)
        gaps = np.where(np.arange(size) == 1, np.nan, x)
        sigma = self.pick(lambda: self.s[0], lambda: self.positive(size))
        if size == N and rng.random() < 0.3:
            sigma = self.positive(self.n_modes)[z]
        pair, cov = pt.stack([mean, -mean], axis=1), self.s[1] * np.array([[1, 0.4], [0.4, 0.5]])
        self.pick(
            lambda: pm.Normal(name, mean, sigma, observed=self.data(x)),
            lambda: pm.Normal(name, mean, sigma, observed=self.data(x)),
            lambda: pm.Normal(name, mean, sigma, observed=gaps),
            lambda: pm.MvNormal(name, pair, cov, observed=np.c_[x, gaps]),
            lambda: pm.Normal(name, pm.Normal(self.name("u"), mean, shape=size), observed=x),
            lambda: pm.Poisson(name, pt.exp(pt.tanh(mean)), observed=counts),
            lambda: pm.StudentT(name, nu=4, mu=mean, sigma=sigma, observed=gaps),
            lambda: pm.Potential(name, -0.5 * ((mean - self.data(x)) / sigma) ** 2),
            lambda: pm.Potential(name, -(self.w[self.w > 0] ** 2) * self.scalar() ** 2),
        )


def random_model(rng, exposed=False):
    with pm.Model() as model:
        composer = _Composer(rng, exposed)
        z, y = composer.process()
        for _ in range(rng.integers(1, 3)):
            composer.likelihood(z, y)
    return model
