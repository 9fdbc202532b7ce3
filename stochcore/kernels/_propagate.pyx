"""Rounds of bound propagation over inequalities `entry @ x <= side`, whose numbers are intervals.

Every array of numbers has two rows: the least that each can be, and the most. The steps are bound strengthening and
dual bound strengthening (Achterberg, Bixby, Gu, Rothberg and Weninger 2020, 3.2 and 4.4).
"""

cimport cython
from libc.math cimport INFINITY, ceil, fabs, floor, isinf
from libc.stdint cimport int64_t, uint8_t

import numpy as np

cdef enum:
    LOW = 0
    HIGH = 1

# Every derived bound is loosened by this share of its row's terms. More is safer against round-off, and less tight.
cdef double ROUND_OFF = 1e-14
# A difference below this share of its terms is taken as exactly zero. That fixes columns which the loosening would
# leave a sliver of room, at the risk of an error of this size.
cdef double CANCELLED = 4e-16
# A derived bound of this size is dropped, since it would harm a solver's accuracy more than it helps.
cdef double NO_BOUND = 1e20
# An integer's bound is rounded outward if it is this near to a whole number. More is safer, and less tight.
cdef double INTEGER_TOLERANCE = 1e-6
# A bound makes progress if it moves by this share of its size. A lower share gives more rounds and tighter bounds.
cdef double PROGRESS = 0.1


cdef inline double times(double a, double b) noexcept nogil:
    """A product in which zero times infinity is zero."""
    return 0.0 if a == 0 or b == 0 else a * b


@cython.final
cdef class Propagator:
    """Narrows the bounds of some `IntervalColumns`, by what some `IntervalRows` imply.

    The caller vouches for the indices.
    """

    cdef:
        const int64_t[::1] start, column
        const double[:, ::1] entry, side, cost, firm
        const uint8_t[::1] hard, integer
        double[:, ::1] box
        # These are for the entries of one row: each one's extreme term, the sum of the terms before it, the sum of
        # their absolute values, and the room that the other terms leave it.
        double[::1] term, sum_before, size_before, room
        double[::1] needed  # by column: how far it may have to go for some row's sake
        bint progress
        readonly bint crossed  # whether some column's bounds leave no value

    def __init__(
        self,
        rows,
        columns,
        double[:, ::1] box,  # in and out: (2, columns), which starts as the widest that the bounds can be
    ):
        self.start, self.column, self.entry, self.side, self.hard = rows
        self.cost, self.firm, self.integer = columns
        self.box = box
        self.term, self.sum_before, self.size_before, self.room = np.empty((4, np.diff(rows.start).max(initial=0)))
        self.needed = np.empty(len(columns.integer))

    def round(self, bint dual):
        """Go over all rows once, with dual strengthening too if `dual`. Returns whether some bound has moved far."""
        self.progress = False
        with nogil:
            self.by_feasibility()
            if dual and not self.crossed:
                self.by_optimality(1.0)
                self.by_optimality(-1.0)
        return self.progress

    cdef void find_rooms(self, Py_ssize_t i, double side, double sign) noexcept nogil:
        """Fill `room` for row i: the side, less the other entries' terms at their most (`sign` 1) or least (-1).

        The terms before an entry and those after it are summed apart, so that a large term of its own costs no digit.
        """
        cdef Py_ssize_t k, first = self.start[i], count = self.start[i + 1] - first
        cdef double total = 0, size = 0, low, high, lower, upper, room, magnitude
        for k in range(count):
            low, high = sign * self.entry[LOW, first + k], sign * self.entry[HIGH, first + k]
            lower, upper = self.box[LOW, self.column[first + k]], self.box[HIGH, self.column[first + k]]
            self.term[k] = sign * max(times(low, lower), times(low, upper), times(high, lower), times(high, upper))
            self.sum_before[k], self.size_before[k] = total, size
            total, size = total + self.term[k], size + fabs(self.term[k])
        total, size = 0, fabs(side)
        for k in range(count - 1, -1, -1):
            room, magnitude = side - (self.sum_before[k] + total), self.size_before[k] + size
            if not isinf(room):
                room = 0.0 if fabs(room) < CANCELLED * magnitude else room - sign * ROUND_OFF * magnitude
            self.room[k] = room
            total, size = total + self.term[k], size + fabs(self.term[k])

    cdef void narrow(self, Py_ssize_t j, double sign, double limit) noexcept nogil:
        """Let `sign` times column j be at most `limit`."""
        cdef int end = HIGH if sign > 0 else LOW
        cdef double old = sign * self.box[end, j]
        if limit < old and fabs(limit) < NO_BOUND:
            self.progress |= old - limit > PROGRESS * fabs(limit)
            self.box[end, j] = sign * limit + 0.0
            self.crossed |= self.box[LOW, j] > self.box[HIGH, j]

    cdef void by_feasibility(self) noexcept nogil:
        """A term can be no more than the side leaves it when all others are at their least."""
        cdef Py_ssize_t i, e, j
        cdef double low, high, room, limit
        for i in range(self.side.shape[1]):
            if not self.hard[i] or isinf(self.side[HIGH, i]) or self.crossed:
                continue
            self.find_rooms(i, self.side[HIGH, i], -1.0)
            for e in range(self.start[i], self.start[i + 1]):
                j, room = self.column[e], self.room[e - self.start[i]]
                low, high = self.entry[LOW, e], self.entry[HIGH, e]
                if (low > 0 or high < 0) and not isinf(room):
                    limit = max(room / fabs(low), room / fabs(high))
                    if self.integer[j]:
                        limit = floor(limit + INTEGER_TOLERANCE)
                    self.narrow(j, 1.0 if low > 0 else -1.0, limit)

    cdef void by_optimality(self, double sign) noexcept nogil:
        """If raising `sign` times a column never lowers the cost, it need go no further than all rows call for."""
        cdef Py_ssize_t i, e, j
        cdef int near = LOW if sign > 0 else HIGH
        cdef double one, other, room
        for j in range(self.needed.shape[0]):
            self.needed[j] = max(sign * self.firm[near, j], sign * self.box[near, j])
        for i in range(self.side.shape[1]):
            self.find_rooms(i, self.side[LOW, i], 1.0)
            for e in range(self.start[i], self.start[i + 1]):
                j, room = self.column[e], self.room[e - self.start[i]]
                one, other = sign * self.entry[LOW, e], sign * self.entry[HIGH, e]
                if one < 0 and other < 0 and not isinf(room):
                    self.needed[j] = max(self.needed[j], room / one, room / other)
                elif one < 0 or other < 0:
                    self.needed[j] = INFINITY
        for j in range(self.needed.shape[0]):
            if sign * self.cost[near, j] >= 0:
                self.narrow(j, sign, ceil(self.needed[j]) if self.integer[j] else self.needed[j])
