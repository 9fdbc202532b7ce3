"""The duals and outcomes that stochastic decomposition has met, and their products. `DualStore` has the algebra."""

import os

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, isinf
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int16_t, int32_t
from libc.string cimport memcpy

from stochcore.kernels._stage_solver cimport AffineMap


cdef extern from "support.h" nogil:
    double sc_dot(const double*, const double*, ptrdiff_t)

cdef extern from "argmax.h" nogil:
    enum: SC_LANES
    ctypedef struct sc_choice:
        pass
    ctypedef struct sc_table:
        ptrdiff_t count, dimension, stride
        const double* offsets
        const double* points
        const double* gradients
        const int16_t* coarse_offsets
        const int16_t* coarse_products
        sc_choice* last
        int32_t* shortlists
    long long sc_argmax_screened(const sc_table*, const int32_t*, ptrdiff_t, int32_t*, double*)
    void sc_products(const double*, ptrdiff_t, ptrdiff_t, const double*, double*)
    void sc_argmax_select(int portable)

sc_argmax_select(os.environ.get("STOCHCORE_PORTABLE") == "1")

cdef enum:
    COARSE_LIMIT = 16380  # the largest coarse number; the sum of two fits in 16 bits, with a few units to spare
    OUT_OF_REACH = 3  # units below the coarse range, which is more than the screening's margin of two
    # A matrix and the table start with room for this many rows, which trades a little memory for a few copies.
    FIRST_ROWS = 16
    FIRST_TABLE_ROWS = 64
    # The table's rows grow by one part in this many. Faster growth copies less often, but slows every scan, because
    # the processor reads on into a row's unused end.
    STRIDE_GROWTH = 8

# The coarse table's range is this many times its largest product. More makes the unit coarser, and less has the whole
# table filled again more often.
cdef double HEADROOM = 1.25
cdef double FIRST_UNIT = 1e-300  # so small that the first product that is not zero sets the unit
# A dual counts as feasible if a reduced cost has the wrong sign by at most this share of its terms. More lets a dual
# serve more outcomes, with a bound that may be slightly too high.
cdef double DUAL_TOLERANCE = 1e-7


@cython.final
cdef class GrowingMatrix:
    """A matrix that gains rows of zeros."""

    cdef:
        double[::1] numbers
        double* start
        Py_ssize_t count, width

    def __cinit__(self, Py_ssize_t width):
        self.width, self.numbers = width, np.zeros(FIRST_ROWS * width + 1)
        self.start = &self.numbers[0]

    @property
    def rows(self):
        return self.numbers.base[:self.count * self.width].reshape(self.count, self.width)

    cdef inline double* at(self, Py_ssize_t k) noexcept nogil:
        return self.start + k * self.width

    cdef double* append(self) except NULL:
        if (self.count + 1) * self.width >= self.numbers.shape[0]:
            self.numbers = np.concatenate([self.numbers, np.zeros(self.count * self.width)])
            self.start = &self.numbers[0]
        self.count += 1
        return self.at(self.count - 1)


cdef int check_indices(const int32_t[::1] numbers, Py_ssize_t limit) except -1:
    cdef Py_ssize_t k
    for k in range(numbers.shape[0]):
        if not 0 <= numbers[k] < limit:
            raise ValueError("an index is out of range")
    return 0


cdef class Products:
    """The part of each dual's bound that depends on the outcome.

    The product of outcome s and dual v is `points[s] @ gradients[v]`, plus the least that the `priced` columns, whose
    costs are random, can contribute. `table` holds the products of the first `cached` outcomes with all duals, within
    `most_bytes`. If it is `coarse` they are 16-bit multiples of `unit`, and otherwise they are in single precision.
    """

    cdef:
        readonly GrowingMatrix points  # (outcomes, dimension)
        readonly GrowingMatrix gradients  # (duals, dimension)
        GrowingMatrix data  # (outcomes, 3 * priced): the priced columns' costs, lower bounds and upper bounds
        GrowingMatrix used  # (duals, priced): what a dual takes off those costs
        GrowingMatrix choices  # (outcomes, 2): the `sc_choice` that the last screening made
        readonly object table  # (height, stride)
        int16_t[:, ::1] integers  # the table, if it is coarse
        float[:, ::1] floats  # the table, if it is not
        readonly bint coarse
        readonly Py_ssize_t cached
        Py_ssize_t most_bytes, height, stride
        double unit
        double[::1] line  # the exact products of the row or column that is being filled

    def __init__(self, Py_ssize_t dimension, Py_ssize_t priced, Py_ssize_t most_bytes, bint coarse):
        self.points, self.gradients = GrowingMatrix(dimension), GrowingMatrix(dimension)
        self.data, self.used, self.choices = GrowingMatrix(3 * priced), GrowingMatrix(priced), GrowingMatrix(2)
        self.most_bytes, self.coarse, self.unit = most_bytes, coarse and not priced, FIRST_UNIT
        self.allocate(0, SC_LANES)

    def __len__(self):
        return self.points.count

    @property
    def duals(self):
        return self.gradients.count

    cdef int push_point(self, const double* point, const double* data) except -1:
        """Add an outcome, with a row in the table if all earlier ones have one and there is room."""
        cdef double* own_point = self.points.append()
        cdef double* own_data = self.data.append()
        cdef Py_ssize_t j, s = self.points.count - 1
        self.choices.append()
        for j in range(self.points.width):
            own_point[j] = point[j]
        for j in range(self.data.width):
            own_data[j] = data[j]
        if self.cached == s and self.reserve(s + 1) > s:
            self.cached += 1
            self.fill_row(s)
        return 0

    cdef int fill_column(self) except -1:
        """Fill the table's column for the newest dual."""
        cdef Py_ssize_t s, v = self.gradients.count - 1
        self.cached = min(self.cached, self.reserve(self.cached))
        sc_products(self.points.start, self.cached, self.points.width, self.gradients.at(v), &self.line[0])
        if not self.coarse:
            for s in range(self.cached):
                self.floats[s, v] = self.line[s] + self.price(s, v)
        elif self.fits(self.cached):
            for s in range(self.cached):
                self.integers[s, v] = nearest(self.line[s] / self.unit)
        return 0

    cdef int fill_row(self, Py_ssize_t s) except -1:
        """Fill the table's row for outcome s. Returns 1 if that changed the unit, and so filled the whole table."""
        cdef Py_ssize_t v, count = self.gradients.count
        cdef double rate = 1 / self.unit
        sc_products(self.gradients.start, count, self.points.width, self.points.at(s), &self.line[0])
        if not self.coarse:
            for v in range(count):
                self.floats[s, v] = self.line[v] + self.price(s, v)
        elif not self.fits(count):
            return 1
        else:
            for v in range(count):
                self.integers[s, v] = nearest(self.line[v] * rate)
        return 0

    cdef int fill(self) except -1:
        cdef Py_ssize_t s
        for s in range(self.cached):
            if self.fill_row(s):
                break
        return 0

    cdef bint fits(self, Py_ssize_t count) except -1:
        """Whether the unit suits the first `count` of `line`. If not, it is changed and the table is filled again."""
        cdef Py_ssize_t k
        cdef double largest = 0
        for k in range(count):
            largest = max(largest, fabs(self.line[k]))
        if largest / COARSE_LIMIT <= self.unit:
            return True
        self.unit = HEADROOM * largest / COARSE_LIMIT
        self.fill()
        return False

    cdef Py_ssize_t reserve(self, Py_ssize_t outcomes) except -1:
        """Make room for all duals and this many outcomes, within `most_bytes`. Returns how many outcomes fit."""
        cdef Py_ssize_t cells = self.most_bytes // (2 if self.coarse else 4), stride = self.stride, kept
        if self.gradients.count > stride:
            stride = ((self.gradients.count + self.gradients.count // STRIDE_GROWTH) // SC_LANES + 1) * SC_LANES
        elif outcomes <= self.height or (self.height + 1) * stride > cells:
            return self.height
        old = self.table
        self.allocate(min(max(self.height, 2 * outcomes, <Py_ssize_t>FIRST_TABLE_ROWS), cells // stride), stride)
        kept = min(self.cached, self.height)
        self.table[:kept, :old.shape[1]] = old[:kept]
        return self.height

    cdef int allocate(self, Py_ssize_t height, Py_ssize_t stride) except -1:
        table, line = np.zeros((height, stride), np.int16 if self.coarse else np.float32), np.empty(max(height, stride))
        self.integers, self.floats = (table, None) if self.coarse else (None, table)
        self.table, self.line, self.height, self.stride = table, line, height, stride
        return 0

    def refine(self):
        """Change the table from coarse numbers to single precision."""
        self.coarse = False
        self.allocate(min(self.height, self.most_bytes // 4 // self.stride), self.stride)
        self.cached = min(self.cached, self.height)
        self.fill()

    cdef double price(self, Py_ssize_t s, Py_ssize_t v) noexcept nogil:
        """The least that the priced columns contribute, or minus infinity if dual v is not feasible for outcome s."""
        cdef Py_ssize_t j, count = self.used.width
        cdef const double* cost = self.data.at(s)
        cdef const double* used = self.used.at(v)
        cdef double total = 0, reduced, bound
        for j in range(count):
            reduced = cost[j] - used[j]
            bound = cost[count + j] if reduced > 0 else cost[2 * count + j]
            if not isinf(bound):
                total += reduced * bound
            elif fabs(reduced) > DUAL_TOLERANCE * (fabs(cost[j]) + fabs(used[j])):
                return -INFINITY
        return total

    cdef double product(self, Py_ssize_t s, Py_ssize_t v) noexcept nogil:
        return sc_dot(self.points.at(s), self.gradients.at(v), self.points.width) + self.price(s, v)

    def block(self, const int32_t[::1] outcomes):
        """Compute the products of some outcomes with all duals afresh, and return them in single precision."""
        cdef Py_ssize_t k, v
        check_indices(outcomes, self.points.count)
        cdef double[:, ::1] products = self.points.rows[outcomes] @ self.gradients.rows.T
        for k in range(outcomes.shape[0] if self.used.width else 0):
            for v in range(self.gradients.count):
                products[k, v] += self.price(outcomes[k], v)
        return products.base.astype(np.float32)

    def screen(
        self,
        const double[::1] offsets,  # in: (duals,)
        const int32_t[::1] outcomes,  # in: (count,)
        int32_t[::1] best,  # out: (count,)
        double[::1] products,  # out: (count,)
    ):
        """For each of `outcomes`, find the first dual that maximizes its product plus its offset, and that product.

        The coarse table rules out most duals. Returns how many products had to be computed in full.
        """
        cdef Py_ssize_t k, count = self.gradients.count
        cdef long long examined
        cdef double top = -INFINITY, rate = 1 / self.unit, deepest = 2 * COARSE_LIMIT + OUT_OF_REACH
        if not (self.coarse and 0 < count == len(offsets) and len(outcomes) == len(best) == len(products)):
            raise ValueError("the arrays' shapes do not agree, or the table is not coarse")
        check_indices(outcomes, self.cached)
        if not outcomes.shape[0]:
            return 0
        cdef int32_t[::1] shortlists = np.empty(2 * self.stride, np.int32)
        cdef int16_t[::1] coarse_offsets = np.empty(self.stride, np.int16)
        cdef sc_table table = sc_table(
            count, self.points.width, self.stride, &offsets[0], self.points.start, self.gradients.start,
            &coarse_offsets[0], &self.integers[0, 0], <sc_choice*>self.choices.start, &shortlists[0],
        )
        with nogil:
            for k in range(count):
                top = max(top, offsets[k])
            # A dual whose offset is lower than the top by more than the products' whole range cannot win.
            for k in range(count):
                coarse_offsets[k] = COARSE_LIMIT - <int>min(deepest, (top - offsets[k]) * rate + 0.5)
            for k in range(count, self.stride):
                coarse_offsets[k] = -COARSE_LIMIT - OUT_OF_REACH
            examined = sc_argmax_screened(&table, &outcomes[0], outcomes.shape[0], &best[0], &products[0])
        return examined


cdef inline int16_t nearest(double units) noexcept nogil:
    """Round to the nearest integer. The shift makes the number positive, so that truncation rounds it down."""
    return <int16_t>(<int>(units + 32768.5) - 32768)


cdef class DualTable(Products):
    """The duals and outcomes met so far. Each pair of them gives a bound: an intercept, followed by a slope in x.

    `linear` maps a vector of row duals to four parts, one after the other:

    1. its slope in x, of length `columns`;
    2. its duals on the random rows of the technology matrix, which the rows of the `TechnologyTerms` count;
    3. what it takes off the cost of each priced column;
    4. the multiplier of each of the `SideTerms`. A term adds its weight times that to the dual's gradient, unless
       the multiplier's sign shows that it belongs to the opposite bound.

    `data_map` maps an outcome to the priced columns' costs, lower bounds and upper bounds. Points are outcomes less
    `center`. The caller vouches for the indices.
    """

    cdef:
        readonly GrowingMatrix slopes  # by dual: the first two parts above
        GrowingMatrix constants  # (duals, 1)
        dict known  # from each dual's key to its number
        Py_ssize_t columns
        AffineMap linear, data_map
        const double[::1] center, side_sign, side_weight, term_weight
        const Py_ssize_t[::1] side_component, term_place, term_column, term_component
        # The rest is scratch space.
        double[::1] new_point, new_data  # of the outcome that is being added
        float[::1] key  # the dual that is being added, in single precision so that near copies match
        double[::1] parts  # that dual's image under `linear`
        double[::1] own_bound  # that dual's bound for its own outcome
        double[::1] padded_x  # a decision, followed by zeros to the width of `slopes`

    def __init__(
        self,
        *,
        center,
        Py_ssize_t columns,
        AffineMap linear not None,
        AffineMap data_map not None,
        sides,
        technology,
        Py_ssize_t most_bytes,
    ):
        cdef Py_ssize_t priced = data_map.rows // 3
        Products.__init__(self, len(center), priced, most_bytes, len(center) and not len(technology.row))
        self.center, self.columns, self.known = np.array(center, float), columns, {}
        self.linear, self.data_map = linear, data_map
        self.side_component = np.array(sides.component, np.intp)
        self.side_sign, self.side_weight = np.array(sides.sign, float), np.array(sides.weight, float)
        self.term_place, self.term_column = np.array(technology.row, np.intp), np.array(technology.column, np.intp)
        self.term_component = np.array(technology.component, np.intp)
        self.term_weight = np.array(technology.weight, float)
        self.constants, self.slopes = GrowingMatrix(1), GrowingMatrix(linear.rows - priced - len(sides.component))
        # Each has one spare place, so that it has an address even if it is empty.
        self.new_point, self.new_data = np.empty(len(center) + 1), np.empty(data_map.rows + 1)
        self.key, self.parts = np.empty(linear.columns + 1, np.float32), np.empty(linear.rows + 1)
        self.own_bound, self.padded_x = np.empty(columns + 1), np.zeros(self.slopes.width + 1)

    def add_outcome(self, const double[::1] outcome):  # in: (dimension,)
        cdef Py_ssize_t j, dimension = self.points.width
        if outcome.shape[0] != dimension:
            raise ValueError("the arrays' shapes do not agree")
        for j in range(dimension):
            self.new_point[j] = outcome[j] - self.center[j]
        self.data_map.apply(outcome, &self.new_data[0])
        self.push_point(&self.new_point[0], &self.new_data[0])

    def add_dual(
        self,
        const double[::1] duals,  # in: (rows of the stage,)
        double value,
        const double[::1] x,  # in: (columns,)
    ):
        """Store the duals that gave the newest outcome this value at x, unless they are known. Returns their number."""
        cdef Py_ssize_t j, s = self.points.count - 1, v = self.gradients.count, priced = self.used.width
        cdef double* parts = &self.parts[0]
        cdef float* key = &self.key[0]
        if duals.shape[0] != self.linear.columns or x.shape[0] != self.columns or s < 0:
            raise ValueError("the arrays' shapes do not agree, or there is no outcome")
        for j in range(self.linear.columns):
            key[j] = <float>duals[j] if <float>duals[j] else 0  # a negative zero would have other bytes
        number = self.known.setdefault((<char*>key)[:self.linear.columns * sizeof(float)], v)
        if number != v:
            return number

        self.linear.apply(duals, parts)
        memcpy(self.slopes.append(), parts, self.slopes.width * sizeof(double))
        cdef double* used = self.used.append()
        cdef const double* data = self.data.at(s)
        for j in range(priced):  # these duals are feasible for their own outcome, whatever round-off says
            used[j] = parts[self.slopes.width + j]
            if data[2 * priced + j] == INFINITY:
                used[j] = min(used[j], data[j])
            if data[priced + j] == -INFINITY:
                used[j] = max(used[j], data[j])
        cdef double* gradient = self.gradients.append()
        cdef const double* multipliers = parts + self.slopes.width + priced
        for j in range(self.side_sign.shape[0]):
            if multipliers[j] * self.side_sign[j] >= 0:
                gradient[self.side_component[j]] += self.side_weight[j] * multipliers[j]
        # The constant is whatever makes the bound equal `value` at x, for the dual's own outcome.
        cdef double* constant = self.constants.append()
        cdef double* bound = &self.own_bound[0]
        self.write_bound(s, v, bound)
        for j in range(self.columns):
            value -= bound[1 + j] * x[j]
        constant[0] = value - bound[0]
        self.fill_column()
        return v

    cdef void write_bound(self, Py_ssize_t s, Py_ssize_t v, double* bound) noexcept nogil:
        bound[0] = self.constants.start[v] + self.product(s, v)
        memcpy(bound + 1, self.slopes.at(v), self.columns * sizeof(double))
        self.add_technology(s, v, bound + 1)

    cdef void add_technology(self, Py_ssize_t s, Py_ssize_t v, double* slope) noexcept nogil:
        """Add `-y @ (T(outcome s) - T(center))` to a slope, where y is dual v."""
        cdef Py_ssize_t t
        cdef const double* y = self.slopes.at(v) + self.columns
        cdef const double* point = self.points.at(s)
        for t in range(self.term_weight.shape[0]):
            slope[self.term_column[t]] -= self.term_weight[t] * point[self.term_component[t]] * y[self.term_place[t]]

    def bounds(
        self,
        const int32_t[::1] duals,  # in: (count,)
        const int32_t[::1] outcomes,  # in: (count,)
    ):
        """Return each dual's bound for its outcome, in an array of shape (count, 1 + columns)."""
        cdef Py_ssize_t k
        self.check_pairs(duals, outcomes)
        result = np.empty((duals.shape[0], self.columns + 1))
        cdef double[:, ::1] bounds = result
        for k in range(duals.shape[0]):
            self.write_bound(outcomes[k], duals[k], &bounds[k, 0])
        return result

    def mean_bound(
        self,
        const int32_t[::1] duals,  # in: (count,)
        const int32_t[::1] outcomes,  # in: (count,)
        const double[::1] products,  # in: those of the first pairs, as far as they are known
    ):
        """Return the mean of `bounds`. Each dual's constant and slope are added once, times the number of its uses."""
        cdef Py_ssize_t j, k, v, count = duals.shape[0]
        cdef const double* slope
        self.check_pairs(duals, outcomes)
        result = np.zeros(self.columns + 1)
        cdef double[::1] total = result
        cdef int32_t[::1] uses = np.zeros(self.gradients.count, np.int32)
        cdef double* mean = &total[0] + 1
        cdef double intercept = 0, share
        for k in range(count):
            uses[duals[k]] += 1
        for k in range(min(count, products.shape[0])):
            intercept += products[k]
        for k in range(products.shape[0], count):
            intercept += self.product(outcomes[k], duals[k])
        for k in range(count if self.term_weight.shape[0] else 0):
            self.add_technology(outcomes[k], duals[k], mean)
        for v in range(self.gradients.count):
            if uses[v]:
                slope, share = self.slopes.at(v), uses[v]
                intercept += share * self.constants.start[v]
                for j in range(self.columns):
                    mean[j] += share * slope[j]
        total[0] = intercept
        for j in range(self.columns + 1):
            total[j] /= count
        return result

    def offsets(self, const double[::1] x):
        """The part of each dual's bound at x that does not depend on the outcome."""
        cdef Py_ssize_t j, v
        if x.shape[0] != self.columns:
            raise ValueError("the arrays' shapes do not agree")
        result = np.empty(self.gradients.count)
        cdef double[::1] offsets = result
        for j in range(self.columns):
            self.padded_x[j] = x[j]
        if offsets.shape[0]:
            sc_products(self.slopes.start, offsets.shape[0], self.slopes.width, &self.padded_x[0], &offsets[0])
        for v in range(offsets.shape[0]):
            offsets[v] += self.constants.start[v]
        return result

    cdef int check_pairs(self, const int32_t[::1] duals, const int32_t[::1] outcomes) except -1:
        if duals.shape[0] != outcomes.shape[0]:
            raise ValueError("the arrays' shapes do not agree")
        check_indices(duals, self.gradients.count)
        return check_indices(outcomes, self.points.count)
