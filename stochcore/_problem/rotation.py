"""Restating maps of random components over other components, of which the present ones are a rotation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from stochcore._problem.ledger import Ledger
from stochcore._problem.linear import Terms
from stochcore._types import Floats, Ints, Sparse

_ROUND_OFF = 1e-13  # relative to the size of an entry's weights; a smaller weight is what is left of a cancellation
_DENSE_SPEED = 4  # about how many steps of a dense product take as long as one of a sparse product


def entries_of(*keys: Ints) -> tuple[Ints, Ints]:
    """Group terms with equal keys, which add to one entry.

    Returns one term of each entry, in the order of the keys, and the entry of each term.
    """
    order, new = np.lexsort(keys[::-1]), np.arange(len(keys[0])) == 0
    for key in keys:
        new[1:] |= np.diff(key[order]) != 0
    entries = np.empty(len(order), np.int64)
    entries[order] = new.cumsum() - 1
    return order[new], entries


def _product(left: Sparse, right: Sparse) -> Sparse:
    """The matrix product, in coordinate form.

    Unlike BLAS, it treats equal rows alike to the bit, so the two sides of an equation stay equal.
    """
    used = np.flatnonzero(np.bincount(left.indices, minlength=left.shape[1]))
    dense_work = left.shape[0] * len(used) * right.shape[1]
    if dense_work > _DENSE_SPEED * np.diff(right.indptr)[left.indices].sum(dtype=float):
        return (left @ right).sorted_indices().tocoo()
    return sparse.coo_array(np.einsum("ij,jk->ik", left[:, used].toarray(), right[used].toarray()))


class Rotation:
    """A change of random components: the present ones are `matrix` times the new ones.

    The matrix is the identity but for the factors of normal vectors.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix = sparse.csr_array(matrix)
        stays = (np.diff(matrix.indptr) == 1) & (matrix.diagonal() == 1)
        self._turns = np.append(~stays, False)  # the last place is for the component -1, which is none

    def of_terms(self, terms: Terms, factors: Ints) -> tuple[Terms, Ints]:
        """The terms over the new components. `factors` has each term's parameter, and is returned to match."""
        sources, components, weights = self._rotated(
            terms.component, terms.weight, terms.kind, terms.row, terms.column, factors
        )
        return replace(terms[sources], component=components, weight=weights), factors[sources]

    def of_ledger(self, ledger: Ledger) -> Ledger:
        keys = ledger.stage, ledger.column, ledger.parameter
        sources, components, weights = self._rotated(ledger.component, ledger.weight, *keys)
        return replace(ledger[sources], component=components, weight=weights)

    def of_lags(self, lags: Sparse) -> Sparse:
        """The lags over the new components. A factor has no lags of its own, so only the columns change."""
        parts = lags.tocoo()
        sources, components, weights = self._rotated(parts.col, parts.data, parts.row)
        return sparse.csr_array((weights, (parts.row[sources], components)), shape=lags.shape)

    def _rotated(self, components: Ints, weights: Floats, *keys: Ints) -> tuple[Ints, Ints, Floats]:
        """For each new term, an old one of the same entry, its component and its weight."""
        kept, turned = np.flatnonzero(~self._turns[components]), np.flatnonzero(self._turns[components])
        first, entries = entries_of(*(key[turned] for key in keys))
        table = sparse.csr_array((weights[turned], (entries, components[turned])), (len(first), self._matrix.shape[0]))
        product = _product(table, self._matrix)
        sizes = np.sqrt(np.bincount(entries, weights[turned] ** 2, len(first)))
        real = np.abs(product.data) > _ROUND_OFF * sizes[product.row]
        return (
            np.append(kept, turned[first][product.row[real]]),
            np.append(components[kept], product.col[real]).astype(np.int64),
            np.append(weights[kept], product.data[real]),
        )
