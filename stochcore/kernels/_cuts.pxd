from libc.stdint cimport int32_t


# For each scenario s, with y = duals[choice[s]], adds to the row sums[groups[s]]:
#     probabilities[s] * [constants[s] | y | y[rows[e]] * outcomes[s, components[e]] for each e]
# The last part is for random terms of the technology matrix; without any, pass None for the last three.
cdef int sum_duals(
    double[:, ::1] sums,
    const double[:, ::1] duals,
    const int32_t[::1] choice,
    const int32_t[::1] groups,
    const double[::1] probabilities,
    const double[::1] constants,
    const double[:, ::1] outcomes,
    const int32_t[::1] rows,
    const int32_t[::1] components,
) except -1 nogil
