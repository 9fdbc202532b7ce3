"""Weighted sums of the largest of many standard normal draws, without drawing the rest."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy

cdef enum:
    STEP_BITS = 7  # the table has 2**STEP_BITS knots in each power of two
    LOWEST_POWER = -64
    POWERS = 74

KNOTS_PER_POWER, FIRST_POWER, POWER_COUNT = 1 << STEP_BITS, LOWEST_POWER, POWERS


def add_up(
    const double[:, ::1] exponentials,
    const double[::1] weights,
    double count,
    const double[::1] table,
    double[::1] sums,
):
    """sums[d] = the sum over j of weights[j] times the j-th largest of `count` normals.

    By Renyi's representation, the j-th largest of `count` uniforms is exp(-s), where s is the sum over i <= j of
    exponentials[d, i] / (count - i). The table holds the normal quantile of exp(-s) at knots that are evenly spaced
    within each power of two, so the bits of s give both the knot and the way to the next.
    """
    cdef:
        Py_ssize_t d, j, terms = weights.shape[0]
        int64_t bits, knot, fraction = (<int64_t>1 << (52 - STEP_BITS)) - 1
        double s, total, least = 2.0**LOWEST_POWER, most = 2.0**(LOWEST_POWER + POWERS - 1)
        double[::1] rates = np.empty(terms)
    if (exponentials.shape[1] != terms or exponentials.shape[0] != sums.shape[0] or terms > count
            or table.shape[0] != (POWERS << STEP_BITS) + 1):
        raise ValueError("the arrays' shapes do not agree")
    with nogil:
        for j in range(terms):
            rates[j] = 1 / (count - j)
        for d in range(sums.shape[0]):
            s, total = least, 0
            for j in range(terms):
                s += exponentials[d, j] * rates[j]
                memcpy(&bits, &s, 8)
                knot = (bits >> (52 - STEP_BITS)) - ((1023 + LOWEST_POWER) << STEP_BITS) if least <= s < most else 0
                total += weights[j] * (
                    table[knot] + (table[knot + 1] - table[knot]) * ((bits & fraction) * (1.0 / (fraction + 1)))
                )
            sums[d] = total
