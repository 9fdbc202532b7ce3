# Private: shared with other kernels.

cdef extern from "stage.h":
    ctypedef struct sc_stage:
        int rows, variables, width, dimension, targets, shares_duals, shares_factors, reported, stop
        int shown, integers, weights_move
        const int* shown_column
        const int* integer_column
        const double* shown_scale
        const double* integer_scale
        const int* column_start
        const int* column_index
        const int* row_start
        const int* row_index
        const int* dense_row
        const double* dense
        const int* target
        const int* term_start
        const int* component
        const int* reported_row
        const signed char* fixed
        const double* base
        const double* weight
        const double* no_bound
        const double* center
        const double* precision
        const double* reported_scale
        double primal_unit, dual_unit
        long long version


cdef void* address(array, dtype, tuple shape) except? NULL


cdef class AffineMap:
    cdef:
        Py_ssize_t rows, columns
        const Py_ssize_t[::1] start, index
        const double[::1] entries, constant

    cdef int apply(self, const double[::1] x, double* out) except -1


cdef class CompiledStage:
    cdef:
        sc_stage stage
        list arrays
        double[::1] base, weight
        AffineMap technology
        const double[::1] row_lower, row_upper, row_scale, unit_weight
        const Py_ssize_t[::1] factor

    cdef void* keep(self, array, dtype, Py_ssize_t length) except? NULL
