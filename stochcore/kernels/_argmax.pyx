"""The dual-vector argmax over cached products."""

import os

import numpy as np

from cython cimport floating
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport INT32_MAX, int16_t, int32_t


cdef extern from "argmax.h" nogil:
    ptrdiff_t sc_argmax_float(const float*, const float*, ptrdiff_t)
    ptrdiff_t sc_argmax_double(const double*, const double*, ptrdiff_t)
    enum: SC_LANES
    ctypedef struct sc_table:
        ptrdiff_t count, dimension, stride
        const double* offsets
        const double* points
        const double* gradients
        const int16_t* coarse_offsets
        const int16_t* coarse_products
        int32_t* scratch
    long long sc_argmax_screened(const sc_table*, const int32_t*, ptrdiff_t, int32_t*, double*)
    void sc_argmax_select(int portable)

sc_argmax_select(os.environ.get("STOCHCORE_PORTABLE") == "1")

cdef enum:
    _COARSE_LIMIT = 16380  # the sum of two such numbers fits in 16 bits, with a few units to spare

COARSE_LIMIT, COARSE_PADDING = _COARSE_LIMIT, SC_LANES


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
    const floating[:, ::1] products, const floating[::1] offsets, const int32_t[::1] rows, int32_t[::1] best
):
    """best[k] = the first v that maximizes products[rows[k], v] + offsets[v]. Further columns are ignored."""
    cdef Py_ssize_t k, count = offsets.shape[0]
    cdef bint valid = True
    if not 0 < count <= min(products.shape[1], 2**31 - 1) or rows.shape[0] != best.shape[0]:
        raise ValueError("the arrays' shapes do not agree")
    with nogil:
        for k in range(rows.shape[0]):
            if not 0 <= rows[k] < products.shape[0]:
                valid = False
            else:
                best[k] = best_of(&products[rows[k], 0], offsets)
    if not valid:
        raise ValueError("a row is out of range")


def screened_rows(
    const int16_t[:, ::1] coarse,
    double unit,
    const double[:, ::1] points,
    const double[:, ::1] gradients,
    const double[::1] offsets,
    const int32_t[::1] rows,
    int32_t[::1] best,
    double[::1] products,
):
    """best[k] = the first v that maximizes points[rows[k]] @ gradients[v] + offsets[v]; products[k] = that product.

    `coarse` holds the products to the nearest `unit`, none beyond COARSE_LIMIT, in rows that are padded with zeros to a
    multiple of COARSE_PADDING. It is all that is read of most duals. Returns how many products were worked out in full.
    """
    cdef Py_ssize_t k, count = offsets.shape[0], width = points.shape[1], stride = coarse.shape[1]
    cdef long long examined
    cdef double top
    if not (0 < count <= min(stride, gradients.shape[0], 2**31 - 1) and gradients.shape[1] == width > 0
            and rows.shape[0] == best.shape[0] == products.shape[0] and stride % SC_LANES == 0 and unit > 0):
        raise ValueError("the arrays' shapes do not agree")
    for k in range(rows.shape[0]):
        if not 0 <= rows[k] < min(coarse.shape[0], points.shape[0]):
            raise ValueError("a row is out of range")
    if not rows.shape[0]:
        return 0
    cdef int16_t[::1] steps = np.full(stride, -_COARSE_LIMIT - 3, np.int16)
    cdef int32_t[::1] scratch = np.empty(2 * stride, np.int32)
    cdef sc_table table = sc_table(
        count, width, stride, &offsets[0], &points[0, 0], &gradients[0, 0], &steps[0], &coarse[0, 0], &scratch[0]
    )
    with nogil:
        top = offsets[0]
        for k in range(count):
            top = max(top, offsets[k])
        # A dual whose offset is lower than the top by more than the products' whole range cannot win.
        for k in range(count):
            steps[k] = _COARSE_LIMIT - <int>min(2 * _COARSE_LIMIT + 3.0, (top - offsets[k]) / unit + 0.5)
        examined = sc_argmax_screened(&table, &rows[0], rows.shape[0], &best[0], &products[0])
    return examined


def paired_products(
    const double[:, ::1] left, const int32_t[::1] left_rows, const double[:, ::1] right, const int32_t[::1] right_rows
):
    """result[k] = left[left_rows[k]] @ right[right_rows[k]]: the chosen products again, in full precision."""
    cdef Py_ssize_t k, j, count = left_rows.shape[0], width = left.shape[1]
    cdef double even, odd
    cdef bint valid = True
    if right.shape[1] != width or right_rows.shape[0] != count:
        raise ValueError("the arrays' shapes do not agree")
    result = np.empty(count)
    cdef double[::1] out = result
    with nogil:
        for k in range(count):
            if not (0 <= left_rows[k] < left.shape[0] and 0 <= right_rows[k] < right.shape[0]):
                valid = False
                break
            even = left[left_rows[k], width - 1] * right[right_rows[k], width - 1] if width % 2 else 0
            odd = 0
            for j in range(0, width - 1, 2):
                even += left[left_rows[k], j] * right[right_rows[k], j]
                odd += left[left_rows[k], j + 1] * right[right_rows[k], j + 1]
            out[k] = even + odd
    if not valid:
        raise ValueError("a row is out of range")
    return result
