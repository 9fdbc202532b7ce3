"""Weighted sums of the largest of many standard normal draws, without drawing the rest."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy

cdef enum:
    # The table of quantiles has 2**STEP_BITS knots in each power of two. One more bit quarters the error of
    # interpolation, and doubles the room that the table takes in the cache.
    STEP_BITS = 7
    # It covers this many powers of two from the lowest. A wider range reaches further into the tails, and is larger.
    LOWEST_POWER = -64
    POWERS = 74
    # These two describe the bits of a double.
    MANTISSA_BITS = 52
    EXPONENT_BIAS = 1023

cdef double table[(POWERS << STEP_BITS) + 1]
cdef bint table_is_filled = False


cdef int fill_table() except -1:
    """Compute the quantiles. This waits for the first use, since SciPy's special functions are slow to import."""
    global table_is_filled
    from scipy.special import ndtri_exp

    power, step = np.divmod(np.arange((POWERS << STEP_BITS) + 1), 1 << STEP_BITS)
    cdef double[::1] knots = ndtri_exp(-np.ldexp(1 + step / (1 << STEP_BITS), power + LOWEST_POWER))
    if not table_is_filled:
        memcpy(table, &knots[0], sizeof(table))
        table_is_filled = True
    return 0


def add_up(const double[:, ::1] exponentials, const double[::1] weights, Py_ssize_t count, double[::1] sums):
    """Call `ordered_sums` from Python."""
    with nogil:
        ordered_sums(exponentials, weights, count, sums)


# By Renyi's representation, the j-th largest of `count` uniforms is exp(-s), where s is the sum over i <= j of
# exponentials[d, i] / (count - i). The table holds the normal quantile of exp(-s) at knots that are evenly spaced
# within each power of two, so the bits of s give both the knot and the way to the next.
cdef int ordered_sums(
    const double[:, ::1] exponentials,  # in: (draws, terms)
    const double[::1] weights,  # in: (terms,)
    Py_ssize_t count,
    double[::1] sums,  # out: (draws,)
) except -1 nogil:
    cdef:
        Py_ssize_t d, j, terms = weights.shape[0]
        int64_t bits, knot, fraction = (<int64_t>1 << (MANTISSA_BITS - STEP_BITS)) - 1
        int64_t first_knot = (EXPONENT_BIAS + LOWEST_POWER) << STEP_BITS
        double s, total, between, least = 2.0**LOWEST_POWER, most = 2.0**(LOWEST_POWER + POWERS - 1)
    if exponentials.shape[1] != terms or exponentials.shape[0] != sums.shape[0] or terms > count:
        raise ValueError("the arrays' shapes do not agree")
    with gil:
        if not table_is_filled:
            fill_table()
    for d in range(sums.shape[0]):
        s, total = least, 0
        for j in range(terms):
            s += exponentials[d, j] / (count - j)
            memcpy(&bits, &s, sizeof(bits))
            knot = (bits >> (MANTISSA_BITS - STEP_BITS)) - first_knot if least <= s < most else 0
            between = (bits & fraction) * (1.0 / (fraction + 1))
            total += weights[j] * (table[knot] + (table[knot + 1] - table[knot]) * between)
        sums[d] = total
    return 0
