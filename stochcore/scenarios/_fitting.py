"""Processes and distributions fitted to data."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.covariance_roots import canonical_root, first_largest
from stochcore._problem.distributions import Discrete, FactorModel, MultivariateNormal, label_by_columns
from stochcore._problem.processes import Autoregressive, MarkovChain, checked_paths
from stochcore._types import Floats, Ints, Sparse
from stochcore.scenarios._costs import Metric, Scale, TransportCosts, scaled
from stochcore.scenarios._reduction import reduce

_MOST_SEEDS = 2000  # points among which the first centers are chosen; more give a better start, in quadratic time
_ROUNDS = 50  # the most of Lloyd's method, whose later rounds move few points
_CONSTANT = 1e-14  # a regressor with this relative standard deviation is constant but for round-off, and gets no slope
_NO_NOISE = 1e-12  # residuals of this relative size are round-off, and the model then gets no noise
_LEAST_SPREAD = 1e-300  # stands in for a standard deviation of zero, which SciPy refuses
_NOISES = ("residuals", "normal")
_TIE = 1e-9  # a relative difference between singular values, or a sum of loadings, that may be only round-off


def fit_markov_chain(
    paths: ArrayLike,
    states: int,
    *,
    probabilities: ArrayLike | None = None,
    stationary: bool = False,
    scale: Scale = None,
    threads: int | None = None,
) -> MarkovChain:
    """A chain with up to `states` states at each step of an array of paths by steps.

    A state is the mean of a k-means cluster, so each step keeps its mean, and the transitions are the paths' own. If
    `stationary`, all steps share their states and transitions, the chain goes on without end, and it starts as the
    paths do. A state that no path leaves then stays where it is. `scale` is as in `reduce`.
    """
    values, weights = checked_paths(paths, probabilities)
    values, weights, metric = values[weights > 0], weights[weights > 0], Metric.checked(2, 2, threads)
    count, steps, states = *values.shape[:2], _checks.whole("states", states)
    table = scaled(values if values.ndim > 2 else values[..., None], scale, weights).reshape(count, steps, -1)
    if stationary:
        shares = weights.repeat(steps) / steps
        labels = _clusters(table.reshape(count * steps, -1), shares, states, metric)
        means = _means(values.reshape(count * steps, *values.shape[2:]), shares, labels)
        grid = labels.reshape(count, -1)
        ends = np.setdiff1d(labels, grid[:, :-1])
        moves = np.append(grid[:, :-1], ends), np.append(grid[:, 1:], ends)
        matrix = _transitions(*moves, np.append(weights.repeat(steps - 1), np.ones(len(ends))), len(means))
        return MarkovChain(means, matrix, initial=np.bincount(grid[:, 0], weights, len(means)))
    before, levels, transitions = np.zeros(count, np.int64), [], []
    for step in range(steps):
        labels = _clusters(table[:, step], weights, states, metric)
        levels.append(_means(values[:, step], weights, labels))
        transitions.append(_transitions(before, labels, weights, len(levels[-1])))
        before = labels
    return MarkovChain.by_stage(levels, transitions)


def _clusters(table: Floats, weights: Floats, count: int, metric: Metric) -> Ints:
    """Each point's k-means cluster, numbered in the order of the clusters' means.

    Lloyd's method starts from a forward selection among some of the points.
    """
    some = np.unique(np.random.default_rng(0).permutation(len(table))[:_MOST_SEEDS])
    shares = weights[some] / weights[some].sum()
    centers = table[some[reduce(table[some], min(count, len(some)), probabilities=shares, threads=1).indices]]
    labels = np.empty(0, np.int64)
    for _ in range(_ROUNDS):
        costs = TransportCosts(np.vstack([table, centers[np.lexsort(centers.T[::-1])]]), table.shape[1], metric, room=0)
        nearest = costs.nearest(*np.split(costs.everyone, [len(table)]))[0][:, 0]
        before, labels = labels, np.unique(nearest, return_inverse=True)[1]
        if np.array_equal(before, labels):
            break
        centers = _means(table, weights, labels)
    return labels


def _means(values: Floats, weights: Floats, labels: Ints) -> Floats:
    shares = sparse.csr_array((weights / np.bincount(labels, weights)[labels], (labels, np.arange(len(labels)))))
    return (shares @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _transitions(before: Ints, after: Ints, weights: Floats, states: int) -> Sparse:
    """The transition matrix that the weighted moves from `before` to `after` give."""
    probabilities = weights / np.bincount(before, weights)[before]
    return sparse.csr_array((probabilities, (before, after)), (before.max() + 1, states))


def fit_autoregressive(
    series: ArrayLike, lags: int = 1, *, period: int = 1, noise: str = "residuals"
) -> Autoregressive:
    """Least squares on one history, of times or of times by dimensions. The process goes on from its end.

    With a `period`, each season has its own coefficients, intercept and noise. `noise` is the "residuals" themselves,
    equally likely, or a "normal" distribution with their covariance.
    """
    values = _history("series", series)
    lags, period, table = _checks.whole("lags", lags), _checks.whole("period", period), values.reshape(len(values), -1)
    _checks.one_of("noise", noise, _NOISES)
    size, parts = table.shape[1], []
    for season in range(len(table), len(table) + period):
        times = np.arange(lags + (season - lags) % period, len(table), period)
        if len(times) <= 1 + lags * size:
            raise InputError(
                f"the series is too short: {len(times)} observations a season cannot fit {1 + lags * size} coefficients"
            )
        past = table[times[:, None] - np.arange(1, lags + 1)].reshape(len(times), -1)
        slopes, intercept, residuals = _regression(past, table[times])
        if noise == "normal":
            distribution: Any = _normal(residuals.T @ residuals / (len(times) - 1 - lags * size), values.ndim == 1)
        else:
            distribution = Discrete(residuals.reshape(len(times), *values.shape[1:]))
        parts.append(
            (slopes.reshape(size, lags, size).swapaxes(0, 1), distribution, intercept.reshape(values.shape[1:]))
        )
    coefficients, distributions, intercepts = zip(*parts, strict=True)
    return Autoregressive.periodic(coefficients, distributions, initial=values[: -lags - 1 : -1], intercept=intercepts)


def fit_factor_model(data: ArrayLike, factors: int | ArrayLike, *, law: str = "normal") -> FactorModel:
    """A factor model of observations by dimensions, with their means and variances, and independent normal noise.

    `factors` is a number of principal components, or observed factors with a row for each observation. Their `law` is
    "normal", or "observed" for their own values, equally likely.
    """
    from scipy import stats  # slow to import, so only on demand

    table = _history("data", data)
    if table.ndim != 2 or len(table) < 3:
        raise InputError(f"data must be three or more observations by dimensions, not of shape {table.shape}")
    if isinstance(factors, int | np.integer):
        if _checks.whole("factors", factors) > min(len(table) - 1, table.shape[1]):
            raise InputError(f"data of shape {table.shape} has fewer than {factors} principal components")
        scores = _principal_scores(table - table.mean(axis=0), int(factors))
    else:
        scores = _history("factors", factors)
        if len(scores) != len(table):
            raise InputError(f"factors has {len(scores)} rows, but data has {len(table)}")
        scores = (scores - scores.mean(axis=0)).reshape(len(table), -1)
    loadings, mean, residuals = _regression(scores, table)
    normal = _checks.one_of("law", law, ("normal", "observed")) == "normal"
    common = _normal(scores.T @ scores / len(table), False) if normal else Discrete(scores)
    spreads = residuals.std(axis=0)
    noise = stats.norm(0, spreads.clip(_LEAST_SPREAD)) if (spreads > _NO_NOISE * table.std(axis=0)).any() else None
    model = FactorModel(mean, loadings, common, noise=noise)
    label_by_columns(model, data)
    return model


def _principal_scores(centered: Floats, count: int) -> Floats:
    """The scores of the first principal components, each with a variance of 1.

    Where the data leave a component's sign or direction open, a fixed rule chooses it, so that round-off does not.
    """
    left, sizes, right = np.linalg.svd(centered, full_matrices=False)
    for tied in np.split(np.arange(len(sizes)), np.flatnonzero(-np.diff(sizes) > _TIE * sizes[:-1]) + 1):
        if len(tied) > 1 and tied[0] < count:
            axes = canonical_root(right[tied].T @ right[tied], len(tied))
            left[:, tied], right[tied] = left[:, tied] @ (right[tied] @ axes), axes.T
    sums = right[:count].sum(axis=1)
    largest = [axis[first_largest(np.abs(axis))] for axis in right[:count]]
    return left[:, :count] * np.sign(np.where(np.abs(sums) > _TIE, sums, largest)) * len(centered) ** 0.5


def _history(name: str, given: ArrayLike) -> Floats:
    values = _checks.real_array(name, given)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{name} must be a vector, or a table with a row for each time, not of shape {values.shape}")
    return values


def _regression(inputs: Floats, outputs: Floats) -> tuple[Floats, Floats, Floats]:
    """The slopes with a row for each output, the intercepts and the residuals."""
    centered, spreads = inputs - inputs.mean(axis=0), inputs.std(axis=0)
    spreads[spreads <= _CONSTANT * np.abs(inputs).max(axis=0)] = np.inf
    slopes = np.linalg.lstsq(centered / spreads, outputs - outputs.mean(axis=0))[0].T / spreads
    intercept = outputs.mean(axis=0) - slopes @ inputs.mean(axis=0)
    return slopes, intercept, outputs - intercept - inputs @ slopes.T


def _normal(covariance: Floats, single: bool) -> Any:
    """A centered normal distribution: of one number if `single`, and otherwise of a vector."""
    from scipy import stats

    if single:
        return stats.norm(0, covariance.item() ** 0.5) if covariance.any() else Discrete([0.0])
    return MultivariateNormal(np.zeros(len(covariance)), covariance)
