"""The dual-vector argmax over cached products."""

import os

import numpy as np

from cython cimport floating
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t


cdef extern from "argmax.h" nogil:
    ptrdiff_t sc_argmax_float(const float*, const float*, ptrdiff_t)
    ptrdiff_t sc_argmax_double(const double*, const double*, ptrdiff_t)
    void sc_argmax_select(int portable)

sc_argmax_select(os.environ.get("STOCHCORE_PORTABLE") == "1")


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
            elif floating is float:
                best[k] = <int32_t>sc_argmax_float(&products[rows[k], 0], &offsets[0], count)
            else:
                best[k] = <int32_t>sc_argmax_double(&products[rows[k], 0], &offsets[0], count)
    if not valid:
        raise ValueError("a row is out of range")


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
