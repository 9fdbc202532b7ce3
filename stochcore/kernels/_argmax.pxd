from cython cimport floating
from libc.stdint cimport int32_t


# Sets best[s] to the first v that maximizes products[s, v] + offsets[v].
cdef int best_duals(const floating[:, ::1] products, const floating[::1] offsets, int32_t[::1] best) except -1 nogil
