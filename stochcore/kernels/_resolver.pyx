"""The warm re-solver of `csrc/`, for Python. `stage.h` and `lane.h` say what the arrays mean."""

import os

import numpy as np

from libc.stdint cimport int8_t, int32_t


cdef extern from "vector.h":
    ctypedef struct sc_vector_loops:
        const char* name
    sc_vector_loops sc_vector
    void sc_vector_select(int portable)

cdef extern from "simplex.h":
    enum:
        SC_OPTIMAL, SC_INFEASIBLE, SC_UNBOUNDED, SC_UNDECIDED, SC_BASIC, SC_FREE, SC_UPPER

cdef extern from "lane.h" nogil:
    ctypedef struct sc_counts:
        long long bunched, resolved, pivots, branches

    ctypedef struct sc_chunk:
        int count, dual_rows
        const double* outcomes
        int8_t* statuses
        double* values
        int32_t* choice
        double* duals
        int8_t* remembered
        int8_t* states
        float* weights
        double* solutions

    ctypedef struct sc_lane:
        pass

    sc_lane* sc_lane_new(const sc_stage*, int, size_t)
    void sc_lane_free(sc_lane*)
    void sc_lane_solve(sc_lane*, sc_chunk*, sc_counts*)
    void sc_lane_study(sc_lane*, const double*, int)
    void sc_lane_borrow(sc_lane*, const sc_lane*)


cdef extern from "Python.h":
    ctypedef struct Py_buffer:
        void* buf
    Py_buffer* PyMemoryView_GET_BUFFER(object)


OPTIMAL, INFEASIBLE, UNBOUNDED, UNDECIDED = SC_OPTIMAL, SC_INFEASIBLE, SC_UNBOUNDED, SC_UNDECIDED
BASIC, AT_UPPER, UNPLACED = SC_BASIC, SC_UPPER, SC_FREE

sc_vector_select(os.environ.get("STOCHCORE_PORTABLE") == "1")


def vector_path():
    """The name of the vector loops in use."""
    return sc_vector.name.decode()


cdef void* address(array, dtype, tuple shape) except? NULL:
    """The data of a contiguous array, which may be empty. The caller keeps the array alive."""
    if array.dtype != dtype or array.shape != shape or not array.flags.c_contiguous:
        raise ValueError(f"expected contiguous {np.dtype(dtype)} of shape {shape}, not {array.dtype} of {array.shape}")
    return PyMemoryView_GET_BUFFER(memoryview(array)).buf


cdef class AffineMap:
    """A SciPy sparse matrix and a constant."""

    def __init__(self, matrix, constant=0.0):
        matrix = matrix.tocsr()
        self.rows, self.columns = matrix.shape
        self.start, self.index = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        self.entries, self.constant = matrix.data.astype(float), np.full(self.rows, constant, float)

    cdef int apply(self, const double[::1] x, double* out) except -1:
        cdef Py_ssize_t i, k
        cdef double total
        if x.shape[0] != self.columns:
            raise ValueError("the arrays' shapes do not agree")
        for i in range(self.rows):
            total = self.constant[i]
            for k in range(self.start[i], self.start[i + 1]):
                total += self.entries[k] * x[self.index[k]]
            out[i] = total
        return 0


cdef class CompiledStage:
    """Owns copies of a stage's arrays. The caller vouches for the indices in them.

    A term's weight is multiplied by the column of x that its `factor` names, unless that is negative.
    """

    cdef void* keep(self, array, dtype, Py_ssize_t length) except? NULL:
        self.arrays.append(np.array(array, dtype=dtype))
        return address(self.arrays[len(self.arrays) - 1], dtype, (length,))

    def __init__(
        self, *, int width, column_start, column_index, row_start, row_index, dense_row, dense, fixed, base, target,
        term_start, component, weight, no_bound, center, precision, reported_row, reported_scale, bint shares_duals,
        bint shares_factors, double primal_unit, double dual_unit, column_scale, shown, integers,
        AffineMap technology not None, row_lower, row_upper, row_scale, factor,
    ):
        cdef sc_stage* g = &self.stage
        cdef Py_ssize_t entries = len(column_index)
        self.arrays = []
        g.rows, g.variables, g.width = len(row_start) - 1, len(column_start) - 1, width
        g.dimension, g.targets, g.reported = len(center), len(target), len(reported_row)
        g.shares_duals, g.shares_factors = shares_duals, shares_factors
        g.weights_move = (factor >= 0).any()
        g.primal_unit, g.dual_unit = primal_unit, dual_unit
        if width % 8 or width < g.variables:
            raise ValueError("the width must be a multiple of 8 that holds every variable")
        g.column_start = <int*>self.keep(column_start, np.intc, g.variables + 1)
        g.column_index = <int*>self.keep(column_index, np.intc, entries)
        g.row_start = <int*>self.keep(row_start, np.intc, g.rows + 1)
        g.row_index = <int*>self.keep(row_index, np.intc, entries)
        g.dense_row = <int*>self.keep(dense_row, np.intc, g.rows)
        g.dense = <double*>self.keep(dense.ravel(), np.float64, len(dense) * width)
        g.fixed = <signed char*>self.keep(fixed, np.int8, g.variables)
        g.target = <int*>self.keep(target, np.intc, g.targets)
        g.term_start = <int*>self.keep(term_start, np.intc, g.targets + 1)
        g.component = <int*>self.keep(component, np.intc, len(weight))
        g.no_bound = <double*>self.keep(no_bound, np.float64, g.targets)
        g.center = <double*>self.keep(center, np.float64, g.dimension)
        g.precision = <double*>self.keep(precision, np.float64, g.dimension)
        g.reported_row = <int*>self.keep(reported_row, np.intc, g.reported)
        g.reported_scale = <double*>self.keep(reported_scale, np.float64, g.reported)
        g.shown, g.integers = len(shown), len(integers)
        g.shown_column = <int*>self.keep(shown, np.intc, g.shown)
        g.shown_scale = <double*>self.keep(column_scale[shown], np.float64, g.shown)
        g.integer_column = <int*>self.keep(integers, np.intc, g.integers)
        g.integer_scale = <double*>self.keep(column_scale[integers], np.float64, g.integers)
        self.base, self.weight = np.array(base, dtype=np.float64), np.array(weight, dtype=np.float64)
        g.base = <double*>address(self.base.base, np.float64, (3 * width + 1 + 2 * entries,))
        g.weight = <double*>address(self.weight.base, np.float64, (len(weight),))
        self.technology, self.unit_weight, self.factor = technology, np.array(weight, float), np.array(factor, np.intp)
        self.row_lower, self.row_upper, self.row_scale = np.array([row_lower, row_upper, row_scale], float)
        if not (technology.rows == len(row_lower) == g.rows and len(factor) == len(weight)):
            raise ValueError("the arrays' shapes do not agree")

    def move_to(self, const double[::1] x):
        """Take the earlier stages' decision into the rows' bounds and the terms' weights. No lane may be solving."""
        cdef sc_stage* g = &self.stage
        cdef Py_ssize_t k
        cdef double* lower = &self.base[g.variables - g.rows]
        self.technology.apply(x, lower)
        for k in range(g.rows):
            lower[g.width + k] = (self.row_upper[k] - lower[k]) * self.row_scale[k]
            lower[k] = (self.row_lower[k] - lower[k]) * self.row_scale[k]
        for k in range(self.factor.shape[0]):
            if self.factor[k] >= 0:
                self.weight[k] = self.unit_weight[k] * x[self.factor[k]]
        g.version += 1
        g.stop = 0

    def stop(self):
        """Make the lanes give up, until the next move."""
        self.stage.stop = 1


cdef class CompiledLane:
    cdef:
        CompiledStage owner
        CompiledLane lender
        bint lent
        sc_lane* lane
        readonly sc_counts counts

    def __cinit__(self, CompiledStage stage not None, int pool_capacity, size_t pool_budget, CompiledLane lender=None):
        self.owner = stage
        self.lane = sc_lane_new(&stage.stage, max(pool_capacity, 1), pool_budget)
        if self.lane == NULL:
            raise MemoryError()
        if lender is not None:
            if lender.owner is not stage:
                raise ValueError("the lender belongs to another stage")
            self.lender, lender.lent = lender, True
            sc_lane_borrow(self.lane, lender.lane)

    def __dealloc__(self):
        sc_lane_free(self.lane)

    def solve(self, outcomes, statuses, values, choice=None, duals=None, memory=None, solutions=None):
        """Solve a chunk into the arrays given, and return how many rows of `duals` were used."""
        cdef sc_stage* g = &self.owner.stage
        cdef int count = len(outcomes)
        cdef sc_chunk chunk = sc_chunk(count, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)
        chunk.outcomes = <double*>address(outcomes, np.float64, (count, g.dimension))
        chunk.statuses = <int8_t*>address(statuses, np.int8, (count,))
        chunk.values = <double*>address(values, np.float64, (count,))
        if duals is not None:
            chunk.choice = <int32_t*>address(choice, np.int32, (count,))
            chunk.duals = <double*>address(duals, np.float64, (count, g.reported))
        if g.shown:
            chunk.solutions = <double*>address(solutions, np.float64, (count, g.shown))
        if memory is not None:
            remembered, states, weights = memory
            chunk.remembered = <int8_t*>address(remembered, np.int8, (count,))
            chunk.states = <int8_t*>address(states, np.int8, (count, g.variables))
            chunk.weights = <float*>address(weights, np.float32, (count, g.rows))
        self.check_not_lent()
        with nogil:
            sc_lane_solve(self.lane, &chunk, &self.counts)
        return chunk.dual_rows

    def solve_one(self, const double[::1] outcome, double[::1] duals):
        """The optimal value, with its duals filled in, or None if none was found."""
        cdef sc_stage* g = &self.owner.stage
        cdef int8_t status
        cdef int32_t choice
        cdef double value
        if not (outcome.shape[0] == g.dimension > 0 and duals.shape[0] == g.reported > 0) or g.shown:
            return None
        cdef sc_chunk chunk = sc_chunk(1, 0, &outcome[0], &status, &value, &choice, &duals[0], NULL, NULL, NULL, NULL)
        self.check_not_lent()
        with nogil:
            sc_lane_solve(self.lane, &chunk, &self.counts)
        return value if status == SC_OPTIMAL else None

    def study(self, outcomes):
        """Pool the optimal bases of some outcomes, for other lanes to borrow."""
        cdef int count = len(outcomes)
        cdef double* numbers = <double*>address(outcomes, np.float64, (count, self.owner.stage.dimension))
        self.check_not_lent()
        with nogil:
            sc_lane_study(self.lane, numbers, count)

    cdef check_not_lent(self):
        if self.lent:
            raise ValueError("a lane that has lent its bases cannot solve any more")
