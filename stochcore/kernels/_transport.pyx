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

    ctypedef struct sc_cost_change:
        const double* weights
        const double* before
        const double* after

    int sc_transport_costs(const sc_points*, sc_list, sc_list, double*, ptrdiff_t)
    int sc_transport_errors(const sc_points*, sc_list, sc_list, sc_cost_change, double*)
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
    """Points that are the rows of a table, each made of steps of `width` numbers.

    The cost between two points is the sum over their steps of the distance to the power `order`. `norm` is 1, 2, or 0
    for the largest difference. The methods release the GIL, and write only to their outputs, so threads may share it.
    """

    cdef sc_points points
    cdef object kept  # the arrays that `points` refers to

    def __init__(
        self,
        const double[:, :] table,  # in: (points, steps * width), with contiguous rows
        Py_ssize_t width,
        int norm,
        double order,
        const double[:, ::1] matrix=None,  # in: (points, points), the costs if they are already known
    ):
        cdef Py_ssize_t count = table.shape[0]
        require(count and width > 0 and table.shape[1] and table.shape[1] % width == 0)
        require(table.shape[1] == 1 or table.strides[1] == sizeof(double))
        require(matrix is None or matrix.shape[0] == matrix.shape[1] == count)
        self.kept = table, matrix
        self.points.table, self.points.count = &table[0, 0], count
        self.points.stride = table.strides[0] // <Py_ssize_t>sizeof(double)
        self.points.matrix = NULL
        if matrix is not None:
            self.points.matrix = &matrix[0, 0]
        self.points.steps, self.points.width = table.shape[1] // width, width
        self.points.norm, self.points.order, self.points.portable = norm, order, portable

    cdef sc_list listed(self, const int64_t[::1] members) except *:
        """Check that the members are points, and return them as a list for C."""
        cdef Py_ssize_t k
        for k in range(members.shape[0]):
            require(0 <= members[k] < self.points.count)
        cdef sc_list found
        found.at, found.count = NULL, members.shape[0]
        if found.count:
            found.at = &members[0]
        return found

    def costs(
        self,
        const int64_t[::1] own,  # in: (own,)
        const int64_t[::1] others,  # in: (others,)
        double[:, :] out,  # out: (own, others), with contiguous rows
    ):
        """Set out[k, l] to the cost between own[k] and others[l]."""
        require(out.shape[0] == own.shape[0] > 0 and out.shape[1] == others.shape[0] > 0)
        require(out.shape[1] == 1 or out.strides[1] == sizeof(double))
        cdef sc_list rows = self.listed(own), columns = self.listed(others)
        cdef ptrdiff_t stride = out.strides[0] // <Py_ssize_t>sizeof(double)
        with nogil:
            allocated(sc_transport_costs(&self.points, rows, columns, &out[0, 0], stride))

    cdef sc_cost_change checked(
        self, const double[::1] weights, const double[::1] before, const double[::1] after
    ) except *:
        require(weights.shape[0] == after.shape[0] == self.points.count)
        cdef sc_cost_change change = sc_cost_change(&weights[0], NULL, &after[0])
        if before is not None:
            require(before.shape[0] == self.points.count)
            change.before = &before[0]
        return change

    def errors(
        self,
        const int64_t[::1] own,  # in: (own,)
        const int64_t[::1] others,  # in: (others,)
        change,
        double[::1] out,  # in and out: (own,)
    ):
        """Update, for a `CostChange`, the error that would be left if each of `own` were kept too.

        With c the cost between own[k] and j, out[k] gains the sum over j in `others` of
        `weights[j] * (min(c, after[j]) - min(c, before[j]))`.
        """
        cdef const double[::1] weights = change.weights, before = change.before, after = change.after
        require(out.shape[0] == own.shape[0] > 0)
        cdef sc_cost_change costs = self.checked(weights, before, after)
        cdef sc_list rows = self.listed(own), columns = self.listed(others)
        with nogil:
            allocated(sc_transport_errors(&self.points, rows, columns, costs, &out[0]))

    def errors_within(
        self,
        const int64_t[::1] members,  # in: (members,)
        const int64_t[:, ::1] spans,  # in: (spans, 2), the start and the end of each within `members`
        change,
        double[::1] out,  # in and out: (members,)
    ):
        """Do what `errors` does, for each span of members against itself."""
        cdef const double[::1] weights = change.weights, before = change.before, after = change.after
        require(out.shape[0] == members.shape[0] and spans.shape[1] == 2)
        cdef sc_cost_change costs = self.checked(weights, before, after)
        cdef sc_list whole = self.listed(members), part
        cdef Py_ssize_t k
        with nogil:
            for k in range(spans.shape[0]):
                require(0 <= spans[k, 0] < spans[k, 1] <= whole.count)
                part.at, part.count = whole.at + spans[k, 0], spans[k, 1] - spans[k, 0]
                allocated(sc_transport_errors(&self.points, part, part, costs, &out[spans[k, 0]]))

    def nearest(
        self,
        const int64_t[::1] own,  # in: (own,)
        const int64_t[::1] others,  # in: (others,)
        int64_t[:, ::1] which,  # out: (own, 2)
        double[:, ::1] costs,  # out: (own, 2)
    ):
        """Find the two of `others` that are nearest to each of `own`, and their costs. A tie goes to the earlier."""
        require(which.shape[0] == costs.shape[0] == own.shape[0] > 0 and which.shape[1] == costs.shape[1] == 2)
        cdef sc_list rows = self.listed(own), columns = self.listed(others)
        with nogil:
            allocated(sc_transport_nearest(&self.points, rows, columns, &which[0, 0], &costs[0, 0]))
