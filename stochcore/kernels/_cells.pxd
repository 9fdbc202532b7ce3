# Moves each vertex (a row) in turn, starting with `first`, as far in as some points allow. coordinates[k, s] is point
# s's barycentric coordinate for vertex k; none is negative, each row is contiguous, and they are changed to match.
cdef int redefine_simplex(double[:, ::1] vertices, double[:, :] coordinates, int first) except -1 nogil
