"""Outcomes of a product of independent discrete tables: listed in order, or looked up from uniform numbers."""

import numpy as np

from libc.stdint cimport int64_t

cdef enum:
    GUIDE_CELLS = 4  # for each outcome of a table; more cells shorten the search of a look-up, and take more memory

cdef double GUIDE_MARGIN = 1e-6  # this share of a cell keeps round-off from sending a look-up past its outcome
cdef double BELOW_ONE = 1 - 1e-16


cdef class Tables:
    """Discrete tables packed side by side.

    Table b has `values[b]` of shape (size, width) and `probabilities[b]` of shape (size,). It fills the components of
    an outcome from `positions[b]` on.
    """

    cdef:
        Py_ssize_t count, dimension
        int64_t[::1] size, width, position  # by table
        int64_t[::1] first_row, first_value  # by table: where it begins in the next two lines of arrays
        double[::1] probabilities, cumulative
        double[::1] values
        int64_t[::1] guide  # GUIDE_CELLS cells for each row

    def __init__(self, values, probabilities, positions, Py_ssize_t dimension):
        self.count = len(values)
        self.dimension = dimension
        size = np.array([len(table) for table in values], dtype=np.int64)
        width = np.array([table.shape[1] for table in values], dtype=np.int64)
        self.size, self.width = size, width
        self.position = np.array(positions, dtype=np.int64)
        self.first_row = np.cumsum(size) - size
        self.first_value = np.cumsum(size * width) - size * width
        self.values = np.concatenate([np.empty(0), *(table.ravel() for table in values)])
        self.probabilities = np.concatenate([np.empty(0), *probabilities])
        self.cumulative = np.empty(size.sum())
        self.guide = np.empty(GUIDE_CELLS * size.sum(), dtype=np.int64)
        for b in range(self.count):
            self._index(b)

    cdef void _index(self, Py_ssize_t b) noexcept:
        """Build table b's distribution function, and the guide table of Chen and Asau (1974) for it.

        The guide divides [0, 1] into equal cells, and holds the first outcome that a number in each cell can give.
        """
        cdef Py_ssize_t k, g, last = 0, first = self.first_row[b], size = self.size[b]
        cdef double total = 0, running = 0
        for k in range(size):
            total += self.probabilities[first + k]
            if self.probabilities[first + k] > 0:
                last = k
        for k in range(size):
            running += self.probabilities[first + k]
            self.cumulative[first + k] = running / total if k < last else 2.0  # above every uniform number
        k = 0
        for g in range(GUIDE_CELLS * size):
            while self.cumulative[first + k] <= (g - GUIDE_MARGIN) / (GUIDE_CELLS * size):
                k += 1
            self.guide[GUIDE_CELLS * first + g] = k

    cdef inline void _copy(self, Py_ssize_t b, Py_ssize_t k, double* row) noexcept nogil:
        """Write row k of table b into its components of an outcome."""
        cdef Py_ssize_t j, width = self.width[b]
        if width == 1:
            row[self.position[b]] = self.values[self.first_value[b] + k]
        else:
            for j in range(width):
                row[self.position[b] + j] = self.values[self.first_value[b] + k * width + j]

    def enumerate(
        self,
        int64_t start,
        double[:, ::1] outcomes,  # out: (count, dimension)
        double[::1] weights,  # out: (count,)
    ):
        """Fill in the outcomes from number `start` on, and their probabilities. The last table varies fastest."""
        if outcomes.shape[1] != self.dimension or weights.shape[0] != outcomes.shape[0] or start < 0:
            raise ValueError("the output arrays do not fit the tables")
        cdef:
            Py_ssize_t s, b, j, changed = 0
            int64_t[::1] digit = np.zeros(self.count, dtype=np.int64)
            double[::1] product = np.ones(self.count + 1)
            double[::1] row = np.zeros(self.dimension + 1)
        # `digit` counts like an odometer, and product[b] is the probability of its first b digits. Each outcome
        # recomputes only the tables from the first whose digit has changed.
        with nogil:
            for b in range(self.count - 1, -1, -1):
                digit[b] = start % self.size[b]
                start = start // self.size[b]
            for s in range(outcomes.shape[0]):
                for b in range(changed, self.count):
                    self._copy(b, digit[b], &row[0])
                    product[b + 1] = product[b] * self.probabilities[self.first_row[b] + digit[b]]
                for j in range(self.dimension):
                    outcomes[s, j] = row[j]
                weights[s] = product[self.count]
                for b in range(self.count - 1, -1, -1):
                    changed = b
                    digit[b] += 1
                    if digit[b] < self.size[b]:
                        break
                    digit[b] = 0

    def look_up(
        self,
        const double[:, ::1] uniforms,  # in: (count, at least one column for each table)
        double[:, ::1] outcomes,  # out: (count, dimension)
    ):
        """Invert each table's distribution function at its column of `uniforms`, which lie in [0, 1]."""
        if (outcomes.shape[1] != self.dimension or uniforms.shape[0] != outcomes.shape[0]
                or uniforms.shape[1] < self.count):
            raise ValueError("the arrays do not fit the tables")
        cdef Py_ssize_t s, b, k, first, cell
        cdef double u, highest = BELOW_ONE
        if self.dimension == 0:
            return
        with nogil:
            for s in range(outcomes.shape[0]):
                for b in range(self.count):
                    u = uniforms[s, b]
                    u = min(u, highest) if u > 0 else 0
                    first = self.first_row[b]
                    cell = min(<int64_t>(u * <int>GUIDE_CELLS * self.size[b]), GUIDE_CELLS * self.size[b] - 1)
                    k = self.guide[GUIDE_CELLS * first + cell]
                    k += self.cumulative[first + k] <= u  # the first step needs no branch
                    while self.cumulative[first + k] <= u:
                        k += 1
                    self._copy(b, k, &outcomes[s, 0])
