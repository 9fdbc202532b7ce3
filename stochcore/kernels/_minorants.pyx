"""The model of stochastic decomposition, and the proximal step on it."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.stddef cimport ptrdiff_t

from stochcore.kernels._structures import CutsAtPoint


cdef extern from "support.h" nogil:
    double sc_dot(const double*, const double*, ptrdiff_t)

cdef extern from "proximal.h" nogil:
    ctypedef struct sc_proximal:
        int columns, rows, cuts
        const double* matrix
        const double* lower
        const double* upper
        const double* values
        const double* slopes
        double weight, steepness, tolerance

    int sc_proximal_step(const sc_proximal*, double*, double*)

cdef enum:
    # A cut's row in the table begins with these fields. Its slope is followed by the point that it was made for.
    SIZE, IDLE, MULTIPLIER, INTERCEPT, SLOPE

cdef enum:
    FIRST_ROOM = 16  # cuts; the table doubles when it is full, so this trades a little memory for a few copies

# A cut counts as flat if its slope is below this share of the steepest entry of any cut. A lower share lets round-off
# set the scale of a step, and a higher one overstates the scale near an optimum.
cdef double FLAT = 1e-6
# The expected length of a step is held to this many times the center's largest entry, but is cut to no less than the
# unconstrained step over MOST_SHRINKAGE. Tolerances are relative to it, so a longer one is faster and less accurate.
cdef double MOST_REACH = 10
cdef double MOST_SHRINKAGE = 1e4


cdef class Minorants:
    """The largest of some cuts, each of which is a `base` bound plus the mean of one bound for each outcome so far.

    A bound is an affine function, stored as an intercept and then a slope, so it has shape (1 + columns,).
    `origins` holds whatever the caller gave with each cut.
    """

    cdef:
        readonly list origins
        const double[::1] base
        double[:, ::1] table  # a row for each cut
        Py_ssize_t columns

    def __init__(self, base):
        self.base, self.columns, self.origins = np.array(base, float), len(base) - 1, []
        self.table = np.empty((FIRST_ROOM, SLOPE + 2 * self.columns + 1))

    cdef const double* numbers(self, const double[::1] x) except NULL:
        """Check a point's length, and return a pointer to it that is valid even if it is empty."""
        if x.shape[0] != self.columns:
            raise ValueError("the arrays' shapes do not agree")
        return &x[0] if self.columns else &self.base[0]

    cdef inline double value(self, Py_ssize_t k, const double* x) noexcept:
        return self.table[k, INTERCEPT] + sc_dot(&self.table[k, SLOPE], x, self.columns)

    def add(
        self,
        const double[::1] point,  # in: (columns,)
        const double[::1] bound,  # in: (1 + columns,)
        Py_ssize_t size,
        origin,
    ):
        """Add a cut whose `bound` is the mean of `size` bounds that were chosen for `point`."""
        cdef Py_ssize_t j, k = len(self.origins)
        cdef const double* x = self.numbers(point)
        if bound.shape[0] != self.columns + 1:
            raise ValueError("the arrays' shapes do not agree")
        if k == self.table.shape[0]:
            self.table = np.concatenate([self.table, self.table])
        self.table[k, SIZE], self.table[k, IDLE], self.table[k, MULTIPLIER] = size, 0, 0
        for j in range(self.columns + 1):
            self.table[k, INTERCEPT + j] = self.base[j] + bound[j]
        for j in range(self.columns):
            self.table[k, SLOPE + self.columns + j] = x[j]
        self.origins.append(origin)

    def extend(self, const double[:, ::1] bounds):  # in: (count, 1 + columns)
        """Take a new outcome into every cut, through the first of its `bounds` that is highest at the cut's point.

        A cut of n outcomes changes by (base + bound - cut) / (n + 1).
        """
        cdef Py_ssize_t i, j, k, best
        cdef double top, value, share
        cdef double* cut
        if bounds.shape[1] != self.columns + 1 or not bounds.shape[0]:
            raise ValueError("the arrays' shapes do not agree")
        for k in range(len(self.origins)):
            cut, best, top = &self.table[k, 0], 0, -INFINITY
            for i in range(bounds.shape[0]):
                value = bounds[i, 0] + sc_dot(&bounds[i, 0] + 1, cut + SLOPE + self.columns, self.columns)
                if value > top:
                    best, top = i, value
            cut[SIZE] += 1
            share = 1 / cut[SIZE]
            for j in range(self.columns + 1):
                cut[INTERCEPT + j] += (self.base[j] + bounds[best, j] - cut[INTERCEPT + j]) * share

    def __call__(self, const double[::1] x):
        cdef Py_ssize_t k
        cdef const double* numbers = self.numbers(x)
        cdef double top = -INFINITY
        for k in range(len(self.origins)):
            top = max(top, self.value(k, numbers))
        return top

    def about(self, const double[::1] center):
        """Each cut's value at `center`, its slope, and its last multiplier."""
        cdef Py_ssize_t j, k, count = len(self.origins)
        cdef const double* x = self.numbers(center)
        found = CutsAtPoint(np.empty(count), np.empty((count, self.columns)), np.empty(count))
        cdef double[::1] values = found.values, multipliers = found.multipliers
        cdef double[:, ::1] slopes = found.slopes
        for k in range(count):
            values[k], multipliers[k] = self.value(k, x), self.table[k, MULTIPLIER]
            for j in range(self.columns):
                slopes[k, j] = self.table[k, SLOPE + j]
        return found

    def prune(
        self,
        const double[::1] values,  # in: (cuts,)
        const double[::1] multipliers,  # in: (cuts,)
        int most_idle,
    ):
        """Record a step's multipliers, and drop the cuts that have been idle for more than `most_idle` steps.

        A cut is idle if it has neither a positive multiplier nor the highest of the `values`.
        """
        cdef Py_ssize_t j, k, top = 0, count = len(self.origins)
        cdef list kept = []
        if not values.shape[0] == multipliers.shape[0] == count:
            raise ValueError("the arrays' shapes do not agree")
        for k in range(count):
            top = k if values[k] > values[top] else top
        for k in range(count):
            self.table[k, MULTIPLIER] = multipliers[k]
            self.table[k, IDLE] = 0 if multipliers[k] > 0 or k == top else self.table[k, IDLE] + 1
            if self.table[k, IDLE] <= most_idle:
                for j in range(self.table.shape[1] if len(kept) < k else 0):
                    self.table[len(kept), j] = self.table[k, j]
                kept.append(self.origins[k])
        self.origins = kept


def step_scale(model):
    """For a `ProximalModel`, the length of the highest cut's slope, and about the longest step that it asks for."""
    cdef:
        const double[::1] center = model.center, values = model.values
        const double[:, ::1] slopes = model.slopes
        double weight = model.weight
    cdef Py_ssize_t j, k, top = 0
    cdef double steepest = 0, length = 0, size = 0
    if not (0 < values.shape[0] == slopes.shape[0] and slopes.shape[1] == center.shape[0]):
        raise ValueError("the arrays' shapes do not agree")
    for k in range(values.shape[0]):
        top = k if values[k] > values[top] else top
        for j in range(center.shape[0]):
            steepest = max(steepest, fabs(slopes[k, j]))
    for j in range(center.shape[0]):
        length += slopes[top, j] * slopes[top, j]
        size = max(size, fabs(center[j]))
    length = max(sqrt(length), FLAT * steepest) or weight
    cdef double free_step = length / weight
    return length, min(free_step, MOST_REACH * max(size, free_step / MOST_SHRINKAGE))


def proximal_step(
    polyhedron,
    model,
    double steepness,
    double tolerance,
    double[::1] multipliers,  # in and out: (rows + cuts,)
):
    """Minimize a `ProximalModel` over a `DensePolyhedron`. Returns the point, or None if the method gives up.

    `steepness` is the typical length of a slope, and `tolerance` is a distance. `multipliers` holds a guess, which may
    be all zeros, and gets the answer. The method, in `csrc/proximal.h`, works on the step d = x - center, so the bounds
    are first shifted by the center.
    """
    cdef:
        const double[:, ::1] matrix = polyhedron.matrix, slopes = model.slopes
        const double[::1] lower = polyhedron.lower, upper = polyhedron.upper
        const double[::1] center = model.center, values = model.values
        double weight = model.weight
    cdef Py_ssize_t j, rows = matrix.shape[0], columns = matrix.shape[1], cuts = values.shape[0], sides = rows + columns
    cdef double used
    cdef int steps
    if not (0 < columns == len(center) == slopes.shape[1] and 0 < cuts == slopes.shape[0] == len(multipliers) - rows
            and sides == len(lower) == len(upper)):
        raise ValueError("the arrays' shapes do not agree")
    result = np.empty(columns)
    cdef double[::1] x = result
    cdef double[:, ::1] shifted = np.empty((2, sides))  # the lower and the upper bounds on the step
    cdef const double* normals = &matrix[0, 0] if rows else NULL
    cdef sc_proximal problem = sc_proximal(
        columns, rows, cuts, normals, &shifted[0, 0], &shifted[1, 0], &values[0], &slopes[0, 0],
        weight, steepness, tolerance,
    )
    with nogil:
        for j in range(sides):
            used = center[j] if j < columns else sc_dot(&matrix[j - columns, 0], &center[0], columns)
            shifted[0, j], shifted[1, j] = lower[j] - used, upper[j] - used
        steps = sc_proximal_step(&problem, &x[0], &multipliers[0])
        for j in range(columns):
            x[j] = min(max(center[j] + x[j], lower[j]), upper[j]) + 0.0  # without a negative zero
    return result if steps >= 0 else None
