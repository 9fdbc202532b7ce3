"""Models with multivariate normal laws, stated in each way that such a law can reach a program."""

import numpy as np
from scipy import stats

import stochcore as sc

PAIR = np.array([[4.0, 1.5], [1.5, 2.0]])


def covariances(size):
    """Made without BLAS, so that they are the same on every processor."""
    gaps, tall = np.subtract.outer(*[np.arange(size)] * 2), np.random.default_rng(0).normal(size=(size, size))
    return {
        "equal": 1 + 3 * np.eye(size),
        "diagonal": np.diag(np.arange(1.0, size + 1)),
        "blocks": np.kron(np.eye(size // 2), PAIR),
        "ring": 0.5 ** np.minimum(abs(gaps), size - abs(gaps)),
        "general": np.einsum("ik,jk->ij", tall, tall) / size,
        "singular": np.einsum("ik,jk->ij", tall[:, :3], tall[:, :3]),
        "fixed total": np.eye(size) - 1 / size,
        "smooth": 1 / (1 + (gaps / 8) ** 2) ** 4,
    }


def laws(cov):
    mean, normal = np.full(len(cov), 10.0), sc.MultivariateNormal(np.zeros(len(cov)), cov)
    return {
        "normal": sc.MultivariateNormal(mean, cov),
        "lognormal": sc.MultivariateLognormal(mean / 5, cov / 50),
        "factors": sc.FactorModel(mean, np.tri(len(cov)) / 2, normal, noise=stats.uniform()),
        "autoregressive": sc.Autoregressive(0.5, normal, initial=mean, intercept=5),
        "student": stats.multivariate_t(mean, cov + np.eye(len(cov)), df=9),
        "sampler": sc.Sampler(_Normals(mean, cov)),
    }


class _Normals:
    def __init__(self, mean, cov):
        self.mean, self.cov = mean, cov

    def __call__(self, rng, count):
        return rng.multivariate_normal(self.mean, self.cov, count)


def supply(law, size, stages=2, curve=False):
    """Orders are placed a stage ahead of demands. It has a parameter, an equality, and sums of random values."""
    model = sc.Model()
    price, stage = model.parameter("price", 3.0), model.stage()
    order = stage.var("order", size, ub=100)
    stage.objective = order.sum()
    for _ in range(stages - 1):
        stage = model.stage()
        demand, short, left = stage.random("demand", law), stage.var("short", size), stage.var("left", size)
        stage.subject_to(order + short - left == demand)
        extra, order = stage.var("extra", lb=0.1 * demand.sum()), stage.var("order", size, ub=100)
        stage.objective = order.sum() + price * short.sum() + extra + 0.01 * price * demand[0]
        if curve:
            stage.objective += stage.convex("fee", np.square, demand[1] - demand[0]) / 100
    return model.build()


def weather():
    """Its Markov chain passes through a function, and its covariance has the same eigenvectors on every processor."""
    model = sc.Model()
    chain = sc.MarkovChain([1.0, 2.0, 4.0], [[0.6, 0.1, 0.3], [0.3, 0.6, 0.1], [0.4, 0.2, 0.4]], initial=0)
    order = model.stage().var("order", 2, ub=5)
    for _ in range(2):
        stage = model.stage()
        heat = stage.convex("heat", np.square, stage.random("weather", chain))
        demand, short = stage.random("demand", sc.MultivariateNormal([10, 8], PAIR)), stage.var("short", 2)
        stage.subject_to(order + short >= demand + heat)
        order = stage.var("order", 2, ub=30)
        stage.objective = order.sum() + 3 * short.sum()
    return model.build()
