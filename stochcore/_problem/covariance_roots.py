"""A square root of a covariance matrix that is the same on every processor.

Eigenvectors are not: their signs, and their directions for a repeated eigenvalue, depend on the round-off of the BLAS
kernel. The canonical root uses neither BLAS nor LAPACK, and moves only a little when the covariance does.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stochcore._errors import InputError
from stochcore._types import Floats

_PRINCIPAL_FACTORS = 16  # how many of the leading factors are turned toward the principal components
_POWER_STEPS = 3  # more would come nearer to them, but would magnify round-off
_TIE = 1e-6  # candidates for a pivot that are this close, relatively, count as equal, and the first is taken
_LEAST_EIGENVALUE = 1e-13  # relative to the largest; a smaller one counts as 0
_LEAST_LOADING = 1e-14  # as a correlation; a smaller one is round-off
_INPUT_ERROR = 1e-8  # by how much correlations may fail to be symmetric or semidefinite
_LARGEST_LEAK = 1e-10  # how far the canonical root may be from the span of the eigenvectors that count
_REMEMBERED_ROOTS = 8  # more would spare a sampler with many covariances their factorization, but hold more memory


class Roots(NamedTuple):
    """Two square roots of one covariance, with a column for each factor. `canonical` is `former @ rotation`.

    `former` is made of eigenvectors, in whose coordinates files of format version 1 are written.
    """

    canonical: Floats
    former: Floats
    rotation: Floats


def roots_of(covariance: Floats) -> Roots:
    """The roots of a covariance matrix, which is checked.

    The columns of most variance come first, which Latin hypercubes and Sobol points profit from.
    """
    scale = np.sqrt(np.abs(covariance.diagonal()))
    scale[scale == 0] = 1
    correlation = covariance / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > _INPUT_ERROR:
        raise InputError("cov is not symmetric")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -_INPUT_ERROR * values[-1]:
        raise InputError(f"cov is not positive semidefinite: as correlations it has the eigenvalue {values[0]:.3g}")
    kept = np.flatnonzero((values >= _LEAST_EIGENVALUE * values[-1]) & (values > 0))[::-1]
    vectors, deviations = vectors[:, kept], np.sqrt(values[kept])
    root = canonical_root(correlation, len(kept))
    along = vectors.T @ root
    if np.abs((within := vectors @ along) - root).max(initial=0) > _LARGEST_LEAK:  # the matrix is nearly singular
        root = within
    return Roots(scale[:, None] * root, scale[:, None] * vectors * deviations, along / deviations[:, None])


def canonical_root(correlation: Floats, rank: int) -> Floats:
    """`rank` factors whose products add up to a semidefinite matrix with entries of at most 1.

    For any vector v, taking the factor `C v / sqrt(v C v)` out of C leaves a semidefinite matrix of one rank less
    (Wedderburn's reduction). For the leading factors, v comes from a few steps of the power method. For the others it
    is a unit vector, which makes this a pivoted Cholesky factorization. No factor mixes independent blocks.
    """
    rest, factors = (correlation + correlation.T) / 2, np.zeros((rank, len(correlation)))
    leading = min(rank, _PRINCIPAL_FACTORS)
    for k in range(leading):
        image = rest[first_largest(np.einsum("ij,ij->i", rest, rest))]
        for _ in range(_POWER_STEPS):
            direction = image / (np.abs(image).max() or 1)
            image = np.einsum("ij,j->i", rest, direction)
        factors[k] = _factor(image, float((direction * image).sum()), rest.diagonal())
        rest -= np.outer(factors[k], factors[k])
    variances = rest.diagonal().copy()
    for k in range(leading, rank):
        pivot, done = first_largest(variances), factors[leading:k]
        image = rest[pivot] - np.einsum("ki,k->i", done, done[:, pivot])
        factors[k] = _factor(image, variances[pivot], variances)
        variances -= factors[k] ** 2
    return np.ascontiguousarray(factors.T)


def first_largest(sizes: Floats) -> int:
    """The place of the largest size, where round-off does not decide ties."""
    return int((sizes >= sizes.max() * (1 - _TIE)).argmax())


def _factor(image: Floats, variance: float, variances: Floats) -> Floats:
    """The factor `image / sqrt(variance)`.

    No loading may exceed the variance that is left, as it could if the matrix is not quite semidefinite.
    """
    if variance <= 0:
        return np.zeros(len(image))
    most = np.sqrt(variances.clip(0) + _LEAST_EIGENVALUE)
    factor = (image / np.sqrt(variance)).clip(-most, most)
    return np.where(np.abs(factor) < _LEAST_LOADING, 0.0, factor)


class CanonicalGenerator(np.random.Generator):
    """A generator whose `multivariate_normal` uses the canonical root. `was_needed` says whether that has happened."""

    was_needed = False

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, *more: Any, **options: Any) -> Any:
        location, matrix = np.asarray(mean), np.asarray(cov)
        is_plain = location.ndim == 1 and matrix.shape == location.shape * 2 and matrix.dtype.kind in "iuf"
        wanted = is_plain and matrix.size and options.get("method") != "cholesky"
        root = _remembered_root(matrix.astype(float).tobytes(), len(matrix)) if wanted else None
        if root is None:
            return super().multivariate_normal(mean, cov, size, *more, **options)
        self.was_needed = True
        normals = self.standard_normal((*(() if size is None else np.atleast_1d(size)), len(location)))
        return location + np.einsum("...k,ik->...i", normals[..., : root.shape[1]], root)


@lru_cache(maxsize=_REMEMBERED_ROOTS)
def _remembered_root(covariance: bytes, size: int) -> Floats | None:
    """The canonical root, or None for a matrix that is no covariance, which is left to NumPy."""
    matrix = np.frombuffer(covariance).reshape(size, size)
    try:
        return roots_of(matrix).canonical if np.isfinite(matrix).all() else None
    except InputError:
        return None
