"""The least of a linear function plus a mean of maxima: `csrc/descent.h` says how."""

import os


cdef extern from "descent.h" nogil:
    ctypedef struct sc_maxima:
        int columns, rows, groups
        const int* start
        const double* slopes
        const double* constants
        const double* cost
        const double* lower
        const double* upper

    enum:
        SC_DESCENT_GAVE_UP, SC_DESCENT_UNBOUNDED, SC_DESCENT_NO_MEMORY

    int sc_descend(const sc_maxima*, int, int, double*, double*)

cdef bint portable = os.environ.get("STOCHCORE_PORTABLE") == "1"

GAVE_UP, ENDLESS = SC_DESCENT_GAVE_UP, SC_DESCENT_UNBOUNDED


def descend(
    const int[::1] start,
    const double[:, ::1] slopes,
    const double[::1] constants,
    const double[::1] cost,
    const double[::1] lower,
    const double[::1] upper,
    int most_pivots,
    double[::1] x,
    double[::1] multipliers,
):
    """Move x to an optimum and fill in the multipliers. Returns the number of pivots, or GAVE_UP or ENDLESS."""
    cdef int rows = slopes.shape[0], columns = slopes.shape[1], groups = start.shape[0] - 1, g, pivots
    cdef bint fits = groups > 0 and start[0] == 0 and start[groups] <= rows == len(constants) == len(multipliers)
    for g in range(groups):
        fits &= start[g] < start[g + 1]
    if not (fits and 0 < columns == len(cost) == len(lower) == len(upper) == len(x)):
        raise ValueError("the arrays' shapes do not agree, or a group has no row")
    cdef sc_maxima problem = sc_maxima(
        columns, rows, groups, &start[0], &slopes[0, 0], &constants[0], &cost[0], &lower[0], &upper[0]
    )
    with nogil:
        pivots = sc_descend(&problem, most_pivots, portable, &x[0], &multipliers[0])
    if pivots == SC_DESCENT_NO_MEMORY:
        raise MemoryError
    return pivots
