# Sets sums[d] to the sum over j of weights[j] times the j-th largest of `count` standard normals, made from the
# standard exponential draws exponentials[d, :], one for each weight.
cdef int ordered_sums(
    const double[:, ::1] exponentials, const double[::1] weights, Py_ssize_t count, double[::1] sums
) except -1 nogil
