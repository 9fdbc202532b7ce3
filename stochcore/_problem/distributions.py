"""The distributions that users state. Each is an affine map of independent blocks."""

from __future__ import annotations

import io
import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError, warn
from stochcore._problem.covariance_roots import CanonicalGenerator, Roots, roots_of
from stochcore._problem.label_order import in_order_of, labels_along, order_of, square_in_order_of
from stochcore._problem.linear import INFINITE
from stochcore._problem.names import labels_of
from stochcore._problem.product_distribution import Block, Drawn, Lognormal, Marginal, ProductDistribution, Table
from stochcore._problem.sampling import SAMPLERS, Purpose, stream
from stochcore._problem.scipy_distributions import tables_of
from stochcore._types import Floats, Ints, Sparse

_PILOT = 1000  # draws that stand in for a sampler's moments; more are more exact, and slower to take
_FAR_DEVIATIONS = 9  # no normal draw is further than this from its mean, so a lognormal must be finite up to there


class Former(NamedTuple):
    """A distribution as files of format version 1 state it, with eigenvectors for the factors of normal vectors.

    Its components are `rotation` times the distribution's own.
    """

    blocks: tuple[Block, ...]
    matrix: Sparse
    rotation: Sparse


class AffineForm(NamedTuple):
    """A flat random array as `offset + matrix @ components`, where the components come from independent `blocks`."""

    blocks: tuple[Block, ...]
    offset: Floats
    matrix: Sparse

    @property
    def dimension(self) -> int:
        """The number of components."""
        return int(self.matrix.shape[1])


class Distribution:
    """The distribution of a random array of some `shape`.

    A frozen `scipy.stats` distribution serves wherever one of these does.
    """

    _former: Former | None = None  # None if format version 1 states it in the same way

    def __init__(
        self,
        shape: tuple[int, ...],
        blocks: Sequence[Block],
        offset: Floats | None = None,
        matrix: Sparse = None,
        labels: Any = None,
    ) -> None:
        size = math.prod(shape)
        self.shape, self._components, self._labels = shape, ProductDistribution(tuple(blocks)), labels
        self._offset = np.zeros(size) if offset is None else offset.copy()
        self._matrix = sparse.eye_array(size, format="csr") if matrix is None else sparse.csr_array(matrix)

    def sample(self, samples: int, *, seed: int = 0, sampler: str = "iid") -> Floats:
        """Draw `samples` outcomes, along a first axis."""
        generator = stream(_checks.whole("seed", seed, 0), Purpose.SAMPLE)
        return draws_of(
            self, _checks.whole("samples", samples), _checks.one_of("sampler", sampler, SAMPLERS), generator
        )

    def _as_former(self) -> Former:
        return self._former or Former(
            self._components.blocks, self._matrix, sparse.eye_array(self._components.dimension)
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}>"


class Discrete(Distribution):
    """Finitely many outcomes, along the first axis of `values`. Without `probabilities` they are a data sample.

    `names` are the outcomes' own, by which a scenario can be asked for. A DataFrame's columns label the values.
    A Series of probabilities whose index is that of `values` in another order is aligned by label.
    """

    def __init__(
        self, values: ArrayLike, probabilities: ArrayLike | None = None, *, names: Sequence[str] | None = None
    ) -> None:
        table = _outcomes("the table of outcomes", values)
        if not table.ndim or not len(table):
            raise InputError(f"Discrete needs at least one outcome along a first axis, and got shape {table.shape}")
        probabilities = in_order_of(probabilities, labels_along(values, 0))
        weights = _checks.probabilities_of("the probabilities", probabilities, len(table))
        own = () if names is None else tuple(map(str, names))
        if names is not None and not len(own) == len(set(own)) == len(table):
            raise InputError(f"names must be distinct, one for each of the {len(table)} outcomes")
        block = Table(np.array(table.reshape(len(table), -1), order="C"), weights, own)
        super().__init__(table.shape[1:], [block], labels=(labels_of(values) or [])[1:] or None)


class Independent(Distribution):
    """A vector of independent parts, end to end. Their outcomes are never multiplied out."""

    def __init__(self, *laws: Any) -> None:
        is_one_list = len(laws) == 1 and isinstance(laws[0], list | tuple)
        given = laws[0] if is_one_list else laws
        parts = [as_distribution(distribution, f"part {k} of Independent") for k, distribution in enumerate(given)]
        if not parts:
            raise InputError("Independent needs at least one distribution")
        offset = np.concatenate([part._offset for part in parts])
        blocks = [block for part in parts for block in part._components.blocks]
        super().__init__(offset.shape, blocks, offset, sparse.block_diag([part._matrix for part in parts]))
        if any(part._former for part in parts):
            lists, matrices, rotations = zip(*(part._as_former() for part in parts), strict=True)
            blocks = [block for own in lists for block in own]
            self._former = Former(tuple(blocks), *(sparse.block_diag(own, "csr") for own in (matrices, rotations)))


class MultivariateNormal(Distribution):
    """A normal random vector. `cov` may be singular. A DataFrame is aligned with the labels of `mean`."""

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        from scipy import stats  # slow to import, so only on demand

        location, roots = _normal(mean, cov)
        blocks = (Marginal(stats.norm(0.0, 1.0), roots.canonical.shape[1:]),) if roots.canonical.size else ()
        super().__init__(location.shape, blocks, location, roots.canonical, labels_of(mean))
        self._former = Former(blocks, sparse.csr_array(roots.former), sparse.csr_array(roots.rotation))


class MultivariateLognormal(Distribution):
    """The distribution of a vector whose logarithm is normal with this `mean` and `cov`."""

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        location, roots = _normal(mean, cov)
        idle = ((0, 0), (0, len(location) - roots.canonical.shape[1]))  # the block has a factor for each component
        root, former = np.pad(roots.canonical, idle), np.pad(roots.former, idle)
        if (location + _FAR_DEVIATIONS * np.linalg.norm(root, axis=1)).max() > math.log(INFINITE):
            raise InputError("MultivariateLognormal takes the mean and cov of the logarithm, and these are too large")
        super().__init__(location.shape, [Lognormal(location.copy(), root)], labels=labels_of(mean))
        self._former = self._as_former()._replace(blocks=(Lognormal(location.copy(), former),))


class FactorModel(Distribution):
    """The random vector `mean + loadings @ factors + noise`, where the noise is independent of the factors.

    `loadings` is dense or sparse. A distribution of one number, for `factors` or `noise`, stands for independent
    copies. `mean` and the sparse `loadings` are kept as attributes. A DataFrame of loadings is aligned with the labels
    of `mean` and of `factors`, and labeled noise with those of `mean`, or else of the loadings.
    """

    def __init__(self, mean: ArrayLike, loadings: Any, factors: Any, *, noise: Any = None) -> None:
        loadings = in_order_of(loadings, labels_along(mean, 0))
        matrix = matrix_of("loadings", loadings)
        size, count = matrix.shape
        offset = _checks.real_array("mean", mean)
        if offset.shape not in ((), (size,)):
            raise InputError(f"mean has shape {offset.shape}, but loadings has {size} rows")
        parts = [as_distribution(factors, "factors", (count,))]
        if (order := order_of(labels_along(loadings, 1), _labels_of_vector(parts[0]))) is not None:
            matrix = matrix[:, order]
        self.mean, self.loadings = np.broadcast_to(offset, size).copy(), matrix.copy()
        if noise is not None:
            parts.append(as_distribution(noise, "noise", (size,)))
            order = order_of(_labels_of_vector(parts[1]), labels_along(mean if labels_of(mean) else loadings, 0))
            identity = sparse.eye_array(size, format="csr")
            matrix = sparse.hstack([matrix, identity if order is None else identity[order]], format="csr")
        both = Independent(parts)
        super().__init__(
            (size,), both._components.blocks, offset + matrix @ both._offset, matrix @ both._matrix, labels_of(mean)
        )
        if both._former:
            self._former = both._former._replace(matrix=sparse.csr_array(matrix @ both._former.matrix))


def _labels_of_vector(distribution: Distribution) -> Any:
    return distribution._labels[0] if distribution._labels else None


class Sampler(Distribution):
    """The distribution of `function(rng, n)`, which returns `n` independent draws along a first axis.

    The function must take its randomness from `rng`, a NumPy `Generator`, and may be called from several threads at
    once. Its draws stay independent whatever sampler is asked for.
    """

    def __init__(self, function: Callable[[np.random.Generator, int], ArrayLike]) -> None:
        if not callable(function):
            raise InputError(f"Sampler takes a function of a generator and a count, not {function!r}")
        generator = CanonicalGenerator(np.random.default_rng(0).bit_generator)
        first = _outcomes("what the sampling function returned", function(generator, _PILOT))
        draw = _Checked(function, first.shape[1:], generator.was_needed)
        pilot = draw.flat(first, _PILOT)
        if pilot.std(axis=0).any() and np.array_equal(pilot, draw(np.random.default_rng(1), _PILOT)):
            raise InputError("the sampling function gives the same draws for any generator; it must draw from its own")
        super().__init__(first.shape[1:], [Drawn(draw, pilot)])
        if draw.is_canonical:
            plain = replace(draw, is_canonical=False)
            self._former = self._as_former()._replace(blocks=(Drawn(plain, plain(np.random.default_rng(0), _PILOT)),))


@dataclass(frozen=True)
class _Checked:
    """A user's sampling function, whose draws are checked and flattened."""

    function: Callable[[np.random.Generator, int], ArrayLike]
    shape: tuple[int, ...]
    is_canonical: bool = False  # whether the function draws multivariate normals, and so needs a `CanonicalGenerator`

    def __call__(self, generator: np.random.Generator, count: int) -> Floats:
        if self.is_canonical and not isinstance(generator, CanonicalGenerator):
            generator = CanonicalGenerator(generator.bit_generator)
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


def _normal(mean: ArrayLike, cov: ArrayLike) -> tuple[Floats, Roots]:
    """The mean, and the square roots of the covariance."""
    cov = square_in_order_of(cov, labels_along(mean, 0))
    location, matrix = _checks.real_array("mean", mean), _checks.real_array("cov", cov)
    if location.ndim != 1 or not len(location) or matrix.shape != location.shape * 2:
        raise InputError(
            f"mean must be a vector and cov a square matrix to match, not {location.shape} and {matrix.shape}"
        )
    return location, roots_of(matrix)


def draws_of(distribution: Distribution, count: int, sampler: str, generator: np.random.Generator) -> Floats:
    """`count` draws along a first axis, from a generator of the caller's."""
    components = distribution._components.draw(count, sampler, generator)
    return (distribution._offset + components @ distribution._matrix.T).reshape(count, *distribution.shape)


def affine_form(distribution: Distribution, *, former: bool = False) -> AffineForm:
    """The distribution over its canonical components, or over those of format version 1."""
    if former and distribution._former:
        return AffineForm(distribution._former.blocks, distribution._offset, distribution._former.matrix)
    return AffineForm(distribution._components.blocks, distribution._offset, distribution._matrix)


def joint_rotation(distributions: Sequence[Distribution]) -> Sparse | None:
    """The matrix that gives all former components from the canonical ones, or None if none has a former statement."""
    if not any(distribution._former for distribution in distributions):
        return None
    return sparse.block_diag([distribution._as_former().rotation for distribution in distributions])


def permuted(distribution: Distribution, places: Ints) -> Distribution:
    """The distribution of the elements at these places of the flat array, in the shape of `places`."""
    order = places.ravel()
    blocks, offset, matrix = affine_form(distribution)
    return Distribution(places.shape, blocks, offset[order], matrix[order])


def constants_after(noise: Distribution, constants: Floats) -> Distribution:
    """A fixed array of the noise's shape, whose components follow those of the noise and do not depend on them.

    An autoregressive step is declared in this way, and its lags then add the noise and the past to the constants.
    """
    size, count = len(constants), noise._components.dimension
    table = Table(constants[None], np.ones(1))
    matrix = sparse.eye_array(size, count + size, k=count)
    step = Distribution(noise.shape, [*noise._components.blocks, table], None, matrix, noise._labels)
    if former := noise._former:
        rotation = sparse.block_diag([former.rotation, sparse.eye_array(size)])
        step._former = Former((*former.blocks, table), step._matrix, rotation)
    return step


def data_axes(distribution: Distribution) -> Any:
    """The labels along each axis, if the distribution was made from pandas data, or else None."""
    return distribution._labels


def label_by_columns(distribution: Distribution, data: Any) -> None:
    """Give a distribution that was fitted to a pandas table the labels of that table's columns."""
    distribution._labels = (labels_of(data) or [])[1:] or None


def is_distribution(given: object) -> bool:
    return isinstance(given, Distribution) or hasattr(given, "rvs") or hasattr(given, "icdf")


def as_distribution(distribution: Any, name: str, shape: tuple[int, ...] | None = None) -> Distribution:
    """The user's argument as a `Distribution`. Further leading axes in `shape` hold independent copies."""
    if not is_distribution(distribution):
        advice = "; wrap a sampling function in Sampler" if callable(distribution) else "; wrap data in Discrete"
        raise InputError(
            f"{name} needs a distribution, such as a frozen one of scipy.stats, not "
            f"{type(distribution).__name__}{advice}"
        )
    one = distribution if isinstance(distribution, Distribution) else _from_scipy(distribution, name)
    if shape is None or shape == one.shape:
        return one
    if len(shape) < len(one.shape) or shape[len(shape) - len(one.shape) :] != one.shape:
        raise InputError(f"{name} has shape {shape}, which does not end in its distribution's shape {one.shape}")
    return _copies(one, shape)


def _copies(one: Distribution, shape: tuple[int, ...]) -> Distribution:
    """Independent copies of a distribution, along the axes of `shape` that come before its own."""
    count = math.prod(shape[: len(shape) - len(one.shape)])

    def repeated(blocks: tuple[Block, ...]) -> tuple[Block, ...]:
        if len(blocks) == 1 and isinstance(blocks[0], Marginal):
            return (replace(blocks[0], shape=(count, *blocks[0].shape)),)
        return blocks * count

    def along_diagonal(matrix: Sparse) -> Sparse:
        return sparse.csr_array(sparse.kron(sparse.eye_array(count), matrix))

    distribution = Distribution(
        shape, repeated(one._components.blocks), np.tile(one._offset, count), along_diagonal(one._matrix)
    )
    if former := one._former:
        distribution._former = Former(
            repeated(former.blocks), along_diagonal(former.matrix), along_diagonal(former.rotation)
        )
    return distribution


class _Quantiles:
    """One of SciPy's newer distribution objects, under the method names of a frozen distribution."""

    def __init__(self, distribution: Any) -> None:
        self._wrapped = distribution
        self.ppf, self.support = distribution.icdf, distribution.support
        self.mean, self.var = distribution.mean, distribution.variance
        self.pmf = getattr(distribution, "pmf", None)  # in SciPy 1.15 all are continuous, and have none

    def __reduce__(self) -> tuple[Any, ...]:
        stream = io.BytesIO()
        _FaithfulPickler(stream).dump(self._wrapped)
        return _unpickled, (stream.getvalue(),)


def unwrapped(distribution: Any) -> Any:
    """The SciPy object that the user gave, which differs from a block's distribution only in the newer interface."""
    return distribution._wrapped if isinstance(distribution, _Quantiles) else distribution


class _FaithfulPickler(pickle.Pickler):
    """Left to itself, any `scipy.stats.Normal` comes back from a pickle as the standard one."""

    def reducer_override(self, given: Any) -> Any:
        from scipy import stats

        return (object.__new__, (stats.Normal,), vars(given)) if type(given) is stats.Normal else NotImplemented


def _unpickled(data: bytes) -> _Quantiles:
    return _Quantiles(pickle.loads(data))


@dataclass(frozen=True)
class _Variates:
    """The sampling function of a SciPy distribution that has no quantile function."""

    distribution: Any
    shape: tuple[int, ...]

    def __call__(self, generator: np.random.Generator, count: int) -> Floats:
        return np.reshape(self.distribution.rvs(size=count, random_state=generator), (count, *self.shape))


def _from_scipy(distribution: Any, name: str) -> Distribution:
    """Tables for a small discrete distribution, quantiles for any other that has them, and else only draws."""
    from scipy import stats

    is_family = callable(distribution) and any(distribution is known for known in vars(stats).values())
    if isinstance(distribution, type) or is_family:
        raise InputError(f"the distribution of {name} has no parameters yet; call it, as in scipy.stats.norm(10, 2)")
    if isinstance(distribution, type(stats.multivariate_normal())):
        return MultivariateNormal(distribution.mean, distribution.cov)
    family = getattr(distribution, "dist", distribution)
    bases = [base.__name__ for base in type(distribution).mro()]
    discrete = isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in bases
    if hasattr(distribution, "icdf"):
        distribution = _Quantiles(distribution)
    elif not hasattr(distribution, "ppf"):
        trial = distribution.rvs(size=2, random_state=np.random.default_rng(0))
        return Sampler(_Variates(distribution, np.shape(trial)[1:]))
    with np.errstate(invalid="ignore"):
        middle = np.asarray(distribution.ppf(0.5))
    if not np.isfinite(middle).all():
        raise InputError(f"the parameters of the distribution of {name} are NaN or outside their range")
    if discrete and (tables := tables_of(distribution, middle.shape, name)) is not None:
        return Distribution(middle.shape, tables)
    if not np.isfinite(distribution.var()).all():
        warn(
            f"the distribution of {name} has no finite variance; unless its effect on the cost is bounded, intervals "
            "may fail"
        )
    return Distribution(middle.shape, [Marginal(distribution, middle.shape)])
