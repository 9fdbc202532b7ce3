"""The distributions that users state. Each is an affine map of independent blocks."""

from __future__ import annotations

import io
import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError, warn
from stochcore._problem.laws import Block, Drawn, Law, Lognormal, Marginal, Table
from stochcore._problem.linear import INFINITE
from stochcore._problem.names import labels_of
from stochcore._problem.sampling import SAMPLERS, Purpose, stream
from stochcore._types import Floats, Sparse

_PILOT = 1000
_LARGEST_TABLE = 10_000  # a SciPy law with more outcomes is treated like a continuous one


class Distribution:
    """The law of a random array of some `shape`. Any frozen `scipy.stats` law serves wherever one of these does."""

    def __init__(
        self,
        shape: tuple[int, ...],
        blocks: Sequence[Block],
        offset: Floats | None = None,
        matrix: Sparse = None,
        labels: Any = None,
    ) -> None:
        size = math.prod(shape)
        self.shape, self._law, self._labels = shape, Law(tuple(blocks)), labels
        self._offset = np.zeros(size) if offset is None else offset.copy()
        self._matrix = sparse.eye_array(size, format="csr") if matrix is None else sparse.csr_array(matrix)

    def sample(self, samples: int, *, seed: int = 0, sampler: str = "iid") -> Floats:
        """Draws, along a first axis."""
        generator = stream(_checks.whole("seed", seed, 0), Purpose.SAMPLE)
        return self._draw(_checks.whole("samples", samples), _checks.one_of("sampler", sampler, SAMPLERS), generator)

    def _draw(self, count: int, sampler: str, generator: np.random.Generator) -> Floats:
        return (self._offset + self._law.draw(count, sampler, generator) @ self._matrix.T).reshape(count, *self.shape)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}>"


class Discrete(Distribution):
    """Finitely many outcomes, along the first axis of `values`. Without `probabilities` they are a data sample.

    `names` are the outcomes' own, by which a scenario can be asked for. A DataFrame's columns label the values.
    """

    def __init__(
        self, values: ArrayLike, probabilities: ArrayLike | None = None, *, names: Sequence[str] | None = None
    ) -> None:
        table = _outcomes("the table of outcomes", values)
        if not table.ndim or not len(table):
            raise InputError(f"Discrete needs at least one outcome along a first axis, and got shape {table.shape}")
        weights = _checks.probabilities_of("the probabilities", probabilities, len(table))
        own = () if names is None else tuple(map(str, names))
        if names is not None and not len(own) == len(set(own)) == len(table):
            raise InputError(f"names must be distinct, one for each of the {len(table)} outcomes")
        block = Table(np.array(table.reshape(len(table), -1), order="C"), weights, own)
        super().__init__(table.shape[1:], [block], labels=(labels_of(values) or [])[1:] or None)


class Independent(Distribution):
    """A vector of independent parts, end to end. Their outcomes are never multiplied out."""

    def __init__(self, *laws: Any) -> None:
        given = laws[0] if len(laws) == 1 and isinstance(laws[0], list | tuple) else laws
        parts = [as_distribution(law, f"part {k} of Independent") for k, law in enumerate(given)]
        if not parts:
            raise InputError("Independent needs at least one law")
        offset = np.concatenate([part._offset for part in parts])
        blocks = [block for part in parts for block in part._law.blocks]
        super().__init__(offset.shape, blocks, offset, sparse.block_diag([part._matrix for part in parts]))


class MultivariateNormal(Distribution):
    """The normal law of a vector. `cov` may be singular."""

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        from scipy import stats  # slow to import, so only on demand

        location, root = _normal(mean, cov)
        root = root[:, root.any(axis=0)]
        blocks = [Marginal(stats.norm(0.0, 1.0), root.shape[1:])] if root.size else []
        super().__init__(location.shape, blocks, location, root, labels_of(mean))


class MultivariateLognormal(Distribution):
    """The law of a vector whose logarithm is normal with this `mean` and `cov`."""

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        location, root = _normal(mean, cov)
        if (location + 9 * np.linalg.norm(root, axis=1)).max() > math.log(INFINITE):
            raise InputError("MultivariateLognormal takes the mean and cov of the logarithm, and these are too large")
        super().__init__(location.shape, [Lognormal(location.copy(), root)], labels=labels_of(mean))


class FactorModel(Distribution):
    """The law of the vector `mean + loadings @ factors + noise`, where the noise is independent of the factors.

    `loadings` is dense or sparse. A law of one number, for `factors` or `noise`, stands for independent copies.
    `mean` and the sparse `loadings` are kept as attributes.
    """

    def __init__(self, mean: ArrayLike, loadings: Any, factors: Any, *, noise: Any = None) -> None:
        matrix = matrix_of("loadings", loadings)
        size, count = matrix.shape
        offset = _checks.real_array("mean", mean)
        if offset.shape not in ((), (size,)):
            raise InputError(f"mean has shape {offset.shape}, but loadings has {size} rows")
        self.mean, self.loadings = np.broadcast_to(offset, size).copy(), matrix.copy()
        parts = [as_distribution(factors, "factors", (count,))]
        if noise is not None:
            parts.append(as_distribution(noise, "noise", (size,)))
            matrix = sparse.hstack([matrix, sparse.eye_array(size)], format="csr")
        both = Independent(parts)
        super().__init__(
            (size,), both._law.blocks, offset + matrix @ both._offset, matrix @ both._matrix, labels_of(mean)
        )


class Sampler(Distribution):
    """The law of `function(rng, n)`, which returns `n` independent draws along a first axis.

    The function must take its randomness from `rng`, a NumPy `Generator`, and may be called from several threads at
    once. Its draws stay independent whatever sampler is asked for.
    """

    def __init__(self, function: Callable[[np.random.Generator, int], ArrayLike]) -> None:
        if not callable(function):
            raise InputError(f"Sampler takes a function of a generator and a count, not {function!r}")
        first = _outcomes("what the sampling function returned", function(np.random.default_rng(0), _PILOT))
        draw = _Checked(function, first.shape[1:])
        pilot = draw.flat(first, _PILOT)
        if pilot.std(axis=0).any() and np.array_equal(pilot, draw(np.random.default_rng(1), _PILOT)):
            raise InputError("the sampling function gives the same draws for any generator; it must draw from its own")
        super().__init__(first.shape[1:], [Drawn(draw, pilot)])


@dataclass(frozen=True)
class _Checked:
    function: Callable[[np.random.Generator, int], ArrayLike]
    shape: tuple[int, ...]

    def __call__(self, generator: np.random.Generator, count: int) -> Floats:
        return self.flat(_outcomes("what the sampling function returned", self.function(generator, count)), count)

    def flat(self, drawn: Floats, count: int) -> Floats:
        if drawn.shape != (count, *self.shape):
            raise InputError(f"asked for {count} draws, the sampling function returned shape {drawn.shape}")
        return drawn.reshape(count, -1).copy()


def _outcomes(name: str, given: object) -> Floats:
    table = _checks.real_array(name, given)
    if max(table.max(initial=0), -table.min(initial=0)) >= INFINITE:
        raise InputError(f"{name} holds a number of size {INFINITE:g} or more")
    return table


def matrix_of(name: str, given: Any) -> Sparse:
    """A dense or sparse matrix of finite numbers, in compressed rows."""
    if not sparse.issparse(given):
        given = _checks.real_array(name, given)
    if given.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {given.shape}")
    matrix = sparse.csr_array(given)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not {matrix.dtype}")
    for k in np.flatnonzero(~np.isfinite(matrix.data)):
        place = [int(matrix.indptr.searchsorted(k, "right")) - 1, int(matrix.indices[k])]
        raise InputError(f"{name} holds {'NaN' if np.isnan(matrix.data[k]) else 'an infinity'} at {place}")
    return matrix.astype(float, copy=False)


def _normal(mean: ArrayLike, cov: ArrayLike) -> tuple[Floats, Floats]:
    """The mean, and a square root of the covariance whose columns of most variance come first."""
    location, matrix = _checks.real_array("mean", mean), _checks.real_array("cov", cov)
    if location.ndim != 1 or not len(location) or matrix.shape != location.shape * 2:
        raise InputError(
            f"mean must be a vector and cov a square matrix to match, not {location.shape} and {matrix.shape}"
        )
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise InputError("cov is not symmetric")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-8 * values[-1]:
        raise InputError(f"cov is not positive semidefinite: as correlations it has the eigenvalue {values[0]:.3g}")
    values[values < 1e-13 * values[-1]] = 0
    return location, (scale[:, None] * vectors * np.sqrt(values))[:, ::-1].copy()


def is_law(given: object) -> bool:
    return isinstance(given, Distribution) or hasattr(given, "rvs") or hasattr(given, "icdf")


def as_distribution(law: Any, name: str, shape: tuple[int, ...] | None = None) -> Distribution:
    """A law of the user's, as independent copies along leading axes if `shape` has more of those than it does."""
    if not is_law(law):
        advice = "; wrap a sampling function in Sampler" if callable(law) else "; wrap data in Discrete"
        raise InputError(f"{name} needs a distribution or a frozen scipy.stats law, not {type(law).__name__}{advice}")
    one = law if isinstance(law, Distribution) else _from_scipy(law, name)
    if shape is None or shape == one.shape:
        return one
    if len(shape) < len(one.shape) or shape[len(shape) - len(one.shape) :] != one.shape:
        raise InputError(f"{name} has shape {shape}, which does not end in its law's shape {one.shape}")
    copies, blocks = math.prod(shape[: len(shape) - len(one.shape)]), one._law.blocks
    if len(blocks) == 1 and isinstance(blocks[0], Marginal):
        blocks = (replace(blocks[0], shape=(copies, *blocks[0].shape)),)
    else:
        blocks *= copies
    return Distribution(shape, blocks, np.tile(one._offset, copies), sparse.kron(sparse.eye_array(copies), one._matrix))


class _Quantiles:
    """One of SciPy's newer distribution objects, under the method names of a frozen law."""

    def __init__(self, law: Any) -> None:
        self.ppf, self.mean, self.var, self.support = law.icdf, law.mean, law.variance, law.support
        self._law, self.pmf = law, getattr(law, "pmf", None)  # in SciPy 1.15 all are continuous, and have none

    def __reduce__(self) -> tuple[Any, ...]:
        stream = io.BytesIO()
        _FaithfulPickler(stream).dump(self._law)
        return _unpickled, (stream.getvalue(),)


class _FaithfulPickler(pickle.Pickler):
    """Left to itself, any `scipy.stats.Normal` comes back from a pickle as the standard one."""

    def reducer_override(self, given: Any) -> Any:
        from scipy import stats

        return (object.__new__, (stats.Normal,), vars(given)) if type(given) is stats.Normal else NotImplemented


def _unpickled(data: bytes) -> _Quantiles:
    return _Quantiles(pickle.loads(data))


@dataclass(frozen=True)
class _Variates:
    law: Any
    shape: tuple[int, ...]

    def __call__(self, generator: np.random.Generator, count: int) -> Floats:
        return np.reshape(self.law.rvs(size=count, random_state=generator), (count, *self.shape))


def _from_scipy(law: Any, name: str) -> Distribution:
    from scipy import stats

    if isinstance(law, type) or (callable(law) and any(law is known for known in vars(stats).values())):
        raise InputError(f"the law of {name} has no parameters yet; call it, as in scipy.stats.norm(10, 2)")
    if isinstance(law, type(stats.multivariate_normal())):
        return MultivariateNormal(law.mean, law.cov)
    family = getattr(law, "dist", law)
    discrete = isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in [c.__name__ for c in type(law).mro()]
    if hasattr(law, "icdf"):
        law = _Quantiles(law)
    elif not hasattr(law, "ppf"):
        return Sampler(_Variates(law, np.shape(law.rvs(size=2, random_state=np.random.default_rng(0)))[1:]))
    with np.errstate(invalid="ignore"):
        middle = np.asarray(law.ppf(0.5))
    if not np.isfinite(middle).all():
        raise InputError(f"the parameters of the law of {name} are NaN or outside their range")
    low, high = (np.broadcast_to(end, middle.shape) for end in law.support())
    if hasattr(family, "xk"):
        return Discrete(family.xk + (low - family.xk[0]), family.pk)
    if discrete and (high - low).max(initial=0) < _LARGEST_TABLE:
        values = np.add.outer(np.arange((high - low).max(initial=0) + 1.0), low)
        columns = zip(values.reshape(len(values), -1).T, law.pmf(values).reshape(len(values), -1).T, strict=True)
        return Distribution(middle.shape, [Table(v[p > 0, None], p[p > 0] / p.sum()) for v, p in columns])
    if not np.isfinite(law.var()).all():
        warn(f"the law of {name} has no finite variance; unless its effect on the cost is bounded, intervals may fail")
    return Distribution(middle.shape, [Marginal(law, middle.shape)])
