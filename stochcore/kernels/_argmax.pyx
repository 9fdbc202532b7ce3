"""The dual-vector argmax over cached products."""

import os

from cython cimport floating
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport INT32_MAX, int32_t


cdef extern from "argmax.h" nogil:
    ptrdiff_t sc_argmax_float(const float*, const float*, ptrdiff_t)
    ptrdiff_t sc_argmax_double(const double*, const double*, ptrdiff_t)
    void sc_argmax_select(int portable)

sc_argmax_select(os.environ.get("STOCHCORE_PORTABLE") == "1")


cdef inline int32_t best_of(const floating* row, const floating[::1] offsets) noexcept nogil:
    if floating is float:
        return <int32_t>sc_argmax_float(row, &offsets[0], offsets.shape[0])
    else:
        return <int32_t>sc_argmax_double(row, &offsets[0], offsets.shape[0])


cdef int best_duals(const floating[:, ::1] products, const floating[::1] offsets, int32_t[::1] best) except -1 nogil:
    cdef Py_ssize_t s
    if not 0 < offsets.shape[0] == products.shape[1] <= INT32_MAX or products.shape[0] != best.shape[0]:
        raise ValueError("the arrays' shapes do not agree")
    for s in range(best.shape[0]):
        best[s] = best_of(&products[s, 0], offsets)
    return 0


def argmax_rows(
    const floating[:, ::1] products,  # in: (outcomes, at least duals)
    const floating[::1] offsets,  # in: (duals,)
    const int32_t[::1] rows,  # in: (count,)
    int32_t[::1] best,  # out: (count,)
):
    """Set best[k] to the first v that maximizes products[rows[k], v] + offsets[v]. Further columns are ignored."""
    cdef Py_ssize_t k, count = offsets.shape[0]
    cdef bint valid = True
    if not 0 < count <= min(products.shape[1], INT32_MAX) or rows.shape[0] != best.shape[0]:
        raise ValueError("the arrays' shapes do not agree")
    with nogil:
        for k in range(rows.shape[0]):
            if not 0 <= rows[k] < products.shape[0]:
                valid = False
            else:
                best[k] = best_of(&products[rows[k], 0], offsets)
    if not valid:
        raise ValueError("a row is out of range")
