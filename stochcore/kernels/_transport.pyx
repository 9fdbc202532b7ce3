"""Costs between points, and the sums and searches over them: `csrc/transport.h` says what each does."""

import os

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t


cdef extern from "transport.h" nogil:
    ctypedef struct sc_points:
        const double* table
        const double* matrix
        ptrdiff_t stride, count, steps, width
        int norm, portable
        double order

    ctypedef struct sc_list:
        const int64_t* at
        ptrdiff_t count

    int sc_transport_costs(const sc_points*, sc_list, sc_list, double*, ptrdiff_t)
    int sc_transport_errors(const sc_points*, sc_list, sc_list, const double*, const double*, const double*, double*)
    int sc_transport_nearest(const sc_points*, sc_list, sc_list, int64_t*, double*)

cdef bint portable = os.environ.get("STOCHCORE_PORTABLE") == "1"


cdef int require(bint fits) except -1 nogil:
    if not fits:
        raise ValueError("the arrays' shapes do not agree, or there is no such point")
    return 0


cdef int allocated(int done) except -1 nogil:
    if not done:
        raise MemoryError
    return 0


cdef class Points:
    """The rows of a table, each of steps of `width` numbers. Its methods release the GIL, and change nothing in it."""

    cdef sc_points points
    cdef object kept

    def __init__(self, const double[:, :] table, Py_ssize_t width, int norm, double order,
                 const double[:, ::1] matrix=None):
        cdef Py_ssize_t count = table.shape[0]
        require(count and width > 0 and table.shape[1] and table.shape[1] % width == 0)
        require(table.shape[1] == 1 or table.strides[1] == 8)
        require(matrix is None or matrix.shape[0] == matrix.shape[1] == count)
        self.kept = table, matrix
        self.points.table, self.points.stride, self.points.count = &table[0, 0], table.strides[0] // 8, count
        self.points.matrix = NULL
        if matrix is not None:
            self.points.matrix = &matrix[0, 0]
        self.points.steps, self.points.width = table.shape[1] // width, width
        self.points.norm, self.points.order, self.points.portable = norm, order, portable

    cdef sc_list listed(self, const int64_t[::1] members) except *:
        cdef Py_ssize_t k
        for k in range(members.shape[0]):
            require(0 <= members[k] < self.points.count)
        cdef sc_list found
        found.at, found.count = NULL, members.shape[0]
        if found.count:
            found.at = &members[0]
        return found

    def costs(self, const int64_t[::1] own, const int64_t[::1] others, double[:, :] out):
        require(out.shape[0] == own.shape[0] > 0 and out.shape[1] == others.shape[0] > 0)
        require(out.shape[1] == 1 or out.strides[1] == 8)
        cdef sc_list rows = self.listed(own), columns = self.listed(others)
        with nogil:
            allocated(sc_transport_costs(&self.points, rows, columns, &out[0, 0], out.strides[0] // 8))

    def errors(self, const int64_t[::1] own, const int64_t[::1] others, const double[::1] weights,
               const double[::1] before, const double[::1] after, double[::1] out):
        require(weights.shape[0] == after.shape[0] == self.points.count and out.shape[0] == own.shape[0] > 0)
        require(before is None or before.shape[0] == self.points.count)
        cdef sc_list rows = self.listed(own), columns = self.listed(others)
        cdef const double* old = NULL
        if before is not None:
            old = &before[0]
        with nogil:
            allocated(sc_transport_errors(&self.points, rows, columns, &weights[0], old, &after[0], &out[0]))

    def errors_within(self, const int64_t[::1] members, const int64_t[:, ::1] spans, const double[::1] weights,
                      const double[::1] after, double[::1] out):
        """`errors` of each span of members against itself."""
        require(weights.shape[0] == after.shape[0] == self.points.count)
        require(out.shape[0] == members.shape[0] and spans.shape[1] == 2)
        cdef sc_list whole = self.listed(members), part
        cdef Py_ssize_t k
        with nogil:
            for k in range(spans.shape[0]):
                require(0 <= spans[k, 0] < spans[k, 1] <= whole.count)
                part.at, part.count = whole.at + spans[k, 0], spans[k, 1] - spans[k, 0]
                allocated(
                    sc_transport_errors(&self.points, part, part, &weights[0], NULL, &after[0], &out[spans[k, 0]])
                )

    def nearest(self, const int64_t[::1] own, const int64_t[::1] others, int64_t[:, ::1] which, double[:, ::1] costs):
        require(which.shape[0] == costs.shape[0] == own.shape[0] > 0 and which.shape[1] == costs.shape[1] == 2)
        cdef sc_list rows = self.listed(own), columns = self.listed(others)
        with nogil:
            allocated(sc_transport_nearest(&self.points, rows, columns, &which[0, 0], &costs[0, 0]))
