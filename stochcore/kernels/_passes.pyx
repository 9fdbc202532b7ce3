"""The multistage passes of `csrc/`, for Python. `layer.h` and `passes.h` say what the arrays mean."""

import os

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int8_t, int32_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from stochcore.kernels._resolver cimport CompiledStage, address, sc_stage


cdef extern from "passes.h" nogil:
    void sc_vector_select(int portable)

    ctypedef struct sc_planes:
        int width, count, room
        double* table

    ctypedef struct sc_model:
        sc_planes cuts, points, dropped

    ctypedef struct sc_layer:
        const sc_stage* stage
        int incoming, outgoing, groups, nodes, own_columns, links
        const int* state_column
        const int* link_row
        const int* link_state
        const int* link_component
        const int* node_of
        const int* child_start
        const int* child
        const int* next_kin
        const double* state_scale
        const double* link_weight
        const double* outcomes
        const double* chance
        const double* anchor
        double weight, tail, radius
        sc_model* models

    ctypedef struct sc_graph:
        int stages, stop
        sc_layer* layers

    ctypedef enum sc_status:
        SC_OPTIMAL

    ctypedef enum sc_trouble:
        SC_FINE, SC_STOPPED, SC_NO_MEMORY, SC_HOOK_FAILED, SC_ADRIFT

    ctypedef struct sc_answer:
        sc_status status
        double value
        const double* x
        const double* duals

    ctypedef struct sc_hooks:
        void* context
        int (*solve)(void*, int, int, const double*, const double*, double, int, sc_answer*) noexcept nogil
        int (*reweight)(void*, int, int, const double*, double*) noexcept nogil

    ctypedef struct sc_tally:
        long long resolved, highs, pivots, swaps, optimality_cuts, feasibility_cuts

    ctypedef struct sc_walker:
        sc_tally tally
        sc_trouble trouble
        int integral, troubled_stage, failed_stage, failed_outcome
        double* failed_state

    int sc_model_add(sc_model*, double, const double*, const double*, int)
    void sc_model_release(sc_model*)
    int sc_walker_init(sc_walker*, const sc_graph*, sc_hooks)
    void sc_walker_release(sc_walker*)
    const sc_model* sc_walker_fresh(const sc_walker*, int, int)
    sc_answer sc_walker_decide(sc_walker*, int, int, const double*, const double*, int, double*)
    double sc_walker_expect(sc_walker*, int, int, const double*)
    int sc_walker_improve(sc_walker*, int, int, const double*)
    double sc_walker_bound(sc_walker*)
    void sc_walker_pass(sc_walker*, const double*)
    void sc_walker_commit(sc_walker*, int, int)
    const sc_model* sc_walker_uncommitted(const sc_walker*, int)
    void sc_walker_discard(sc_walker*, int)

sc_vector_select(os.environ.get("STOCHCORE_PORTABLE") == "1")


class Stopped(Exception):
    """The graph was told to stop."""


class Trouble(Exception):
    """Holds a stage, and whether it looks unbounded. If not, its cuts no longer change anything."""


cdef object copied(const double* numbers, Py_ssize_t count):
    array = np.empty(count)
    if count:
        memcpy(address(array, np.float64, (count,)), numbers, count * sizeof(double))
    return array


cdef object listed(const sc_planes* planes):
    """A row for each: the intercept, and then the slope."""
    rows = planes.width + 1
    return copied(planes.table, rows * planes.room).reshape(rows, planes.room)[:, :planes.count].T


cdef const sc_planes* part_of(const sc_model* model, int which) noexcept:
    return &model.cuts if which == 0 else &model.points if which == 1 else &model.dropped


cdef tuple gathered(const sc_model* every, int count, int width, int which):
    """Each plane's model, and a table of the planes."""
    cdef const sc_planes* planes
    cdef Py_ssize_t total = 0, row = 0, k, c
    cdef int m
    for m in range(count):
        total += part_of(&every[m], which).count
    owners, table = np.empty(total, np.int32), np.empty((total, width + 1))
    cdef int32_t[::1] models = owners
    cdef double[:, ::1] out = table
    for m in range(count):
        planes = part_of(&every[m], which)
        for k in range(planes.count):
            models[row] = m
            for c in range(width + 1):
                out[row, c] = planes.table[c * planes.room + k]
            row += 1
    return owners, table


cdef class CompiledLayer:
    """Owns copies of a layer's arrays. The caller vouches for the indices in them."""

    cdef:
        sc_layer layer
        CompiledStage stage
        list arrays

    cdef void* keep(self, array, dtype, Py_ssize_t length) except? NULL:
        self.arrays.append(np.array(array, dtype=dtype).ravel())
        return address(self.arrays[len(self.arrays) - 1], dtype, (length,))

    def __init__(
        self, CompiledStage stage not None, *, int incoming, int groups, int own_columns, state_column, state_scale,
        link_row, link_state, link_component, link_weight, outcomes, node_of, child_start, child, chance, next_kin,
        double weight, double tail, double radius,
    ):
        cdef sc_layer* at = &self.layer
        self.stage, self.arrays = stage, []
        at.stage, at.incoming, at.groups, at.own_columns = &stage.stage, incoming, groups, own_columns
        at.outgoing, at.nodes, at.links = len(state_column), len(next_kin), len(link_row)
        at.weight, at.tail, at.radius = weight, tail, radius
        at.state_column = <int*>self.keep(state_column, np.intc, at.outgoing)
        at.state_scale = <double*>self.keep(state_scale, np.float64, at.outgoing)
        at.link_row = <int*>self.keep(link_row, np.intc, at.links)
        at.link_state = <int*>self.keep(link_state, np.intc, at.links)
        at.link_component = <int*>self.keep(link_component, np.intc, at.links)
        at.link_weight = <double*>self.keep(link_weight, np.float64, at.links)
        at.outcomes = <double*>self.keep(outcomes, np.float64, len(node_of) * stage.stage.dimension)
        at.node_of = <int*>self.keep(node_of, np.intc, len(node_of))
        at.child_start = <int*>self.keep(child_start, np.intc, at.nodes + 1)
        at.child = <int*>self.keep(child, np.intc, len(child))
        at.chance = <double*>self.keep(chance, np.float64, len(child))
        at.next_kin = <int*>self.keep(next_kin, np.intc, at.nodes)


cdef class CompiledGraph:
    """Layers with their cuts. Model number m of a layer is that of node m // (groups + 1).

    A layer's anchor is a typical incoming state, or None to start each decision cold.
    """

    cdef:
        sc_graph graph
        list layers, anchors
        int[::1] counts

    def __cinit__(self, layers, anchors):
        cdef CompiledLayer layer
        cdef sc_layer* at
        cdef int t, m
        self.layers = list(layers)
        self.anchors = [None if anchor is None else np.append(anchor, 0.0) for anchor in anchors]
        self.counts = np.zeros(len(self.layers), np.intc)
        self.graph.layers = <sc_layer*>calloc(len(self.layers), sizeof(sc_layer))
        if self.graph.layers == NULL:
            raise MemoryError()
        for t, layer in enumerate(self.layers):
            at = &self.graph.layers[t]
            at[0] = layer.layer
            if self.anchors[t] is not None:
                at.anchor = <double*>address(self.anchors[t], np.float64, (at.incoming + 1,))
            at.models = <sc_model*>calloc(at.nodes * (at.groups + 1), sizeof(sc_model))
            if at.models == NULL:
                raise MemoryError()
            self.counts[t], self.graph.stages = at.nodes * (at.groups + 1), t + 1
            for m in range(self.counts[t]):
                at.models[m].cuts.width = at.models[m].points.width = at.models[m].dropped.width = at.outgoing

    def __dealloc__(self):
        cdef int t, m
        cdef sc_layer* at
        for t in range(self.graph.stages):
            at = &self.graph.layers[t]
            for m in range(at.nodes * (at.groups + 1)):
                sc_model_release(&at.models[m])
            free(at.models)
        free(self.graph.layers)

    cdef sc_layer* layer(self, int stage) except NULL:
        if not 0 <= stage < self.graph.stages:
            raise ValueError("the stage is out of range")
        return &self.graph.layers[stage]

    def add(self, int stage, const int32_t[::1] models, const double[:, ::1] cuts, const double[:, ::1] points=None,
            bint select=False):
        """A row holds the intercept, and then the slope. Without points, the cuts are kept for good."""
        cdef sc_layer* at = self.layer(stage)
        cdef Py_ssize_t k
        cdef const double* point
        if cuts.shape[0] != models.shape[0] or cuts.shape[1] != at.outgoing + 1:
            raise ValueError("the arrays' shapes do not agree")
        if points is not None and (points.shape[0] != cuts.shape[0] or points.shape[1] != cuts.shape[1]):
            raise ValueError("the arrays' shapes do not agree")
        for k in range(models.shape[0]):
            if not 0 <= models[k] < self.counts[stage]:
                raise ValueError("a model is out of range")
            point = NULL
            if points is not None and models[k] % (at.groups + 1) < at.groups:
                point = &points[k, 0] + 1
            if not sc_model_add(&at.models[models[k]], cuts[k, 0], &cuts[k, 0] + 1, point, select):
                raise MemoryError()

    def contents(self, int stage, part="cuts"):
        """The arguments of `add` that give a stage's "cuts"; or the same for its "dropped" ones or its "points"."""
        cdef sc_layer* at = self.layer(stage)
        return gathered(at.models, self.counts[stage], at.outgoing, ("cuts", "points", "dropped").index(part))

    def stop(self):
        """Make the walkers give up, for good."""
        self.graph.stop = 1


cdef int solve_by_hook(
    void* context, int stage, int node, const double* incoming, const double* outcome, double radius, int integral,
    sc_answer* answer,
) noexcept with gil:
    cdef CompiledWalker walker = <CompiledWalker>context
    cdef sc_layer* at = &walker.owner.graph.layers[stage]
    cdef const sc_model* fresh = sc_walker_fresh(&walker.walker, stage, node)
    try:
        cuts = [
            np.vstack([listed(&at.models[node * (at.groups + 1) + g].cuts), listed(&fresh[g].cuts)])
            for g in range(at.groups + 1)
        ]
        status, answer.value, x, duals = walker.solve(
            stage, cuts, copied(incoming, at.incoming), copied(outcome, at.stage.dimension), radius, bool(integral)
        )
        walker.answer = x, duals
        answer.status = <sc_status><int>status
        answer.x = <double*>address(x, np.float64, (at.stage.variables - at.stage.rows,))
        answer.duals = <double*>address(duals, np.float64, (at.stage.rows,))
    except BaseException as error:
        walker.error = error
        return -1
    return 0


cdef int reweight_by_hook(void* context, int stage, int count, const double* costs, double* chances) noexcept with gil:
    cdef CompiledWalker walker = <CompiledWalker>context
    try:
        found = walker.reweight(stage, copied(costs, count), copied(chances, count))
        memcpy(chances, address(found, np.float64, (count,)), count * sizeof(double))
    except BaseException as error:
        walker.error = error
        return -1
    return 0


@cython.no_gc_clear  # the graph has to outlive the walker
cdef class CompiledWalker:
    """`solve` and `reweight` are the hooks."""

    cdef:
        CompiledGraph owner
        sc_walker walker
        object solve, reweight, answer, error

    def __cinit__(self, CompiledGraph graph not None, solve, reweight):
        self.owner, self.solve, self.reweight = graph, solve, reweight
        if not sc_walker_init(&self.walker, &graph.graph, sc_hooks(<void*>self, solve_by_hook, reweight_by_hook)):
            raise MemoryError()

    def __dealloc__(self):
        sc_walker_release(&self.walker)

    @property
    def counts(self):
        return self.walker.tally

    @property
    def failure(self):
        """The deepest stage that was infeasible, its outcome and its incoming state; or None."""
        cdef int stage = self.walker.failed_stage
        if stage < 0:
            return None
        return stage, self.walker.failed_outcome, copied(self.walker.failed_state, self.owner.layer(stage).incoming)

    cdef check(self):
        cdef sc_trouble trouble = self.walker.trouble
        self.walker.trouble = SC_FINE
        if trouble == SC_HOOK_FAILED:
            error, self.error = self.error, None
            raise error
        if trouble == SC_STOPPED or trouble == SC_NO_MEMORY:
            raise Stopped() if trouble == SC_STOPPED else MemoryError()
        if trouble != SC_FINE:
            raise Trouble(self.walker.troubled_stage, trouble == SC_ADRIFT)

    cdef const int32_t* nodes_in(self, sc_layer* at, nodes) except? NULL:
        if len(nodes) and not 0 <= nodes.min() <= nodes.max() < at.nodes:
            raise ValueError("a node is out of range")
        return <int32_t*>address(nodes, np.int32, (len(nodes),))

    def decide(self, int stage, nodes, states, outcomes, bint warm, bint whole, bint relaxed=False):
        """For each row: the status, the value, the stage's own cost and the outgoing state.

        Then the scaled solutions and duals, which have no columns unless `whole`.
        """
        cdef sc_layer* at = self.owner.layer(stage)
        cdef const sc_stage* g = at.stage
        cdef Py_ssize_t k, j, count = len(nodes), columns = g.variables - g.rows
        cdef const int32_t* node = self.nodes_in(at, nodes)
        cdef const double* incoming = <double*>address(states, np.float64, (count, at.incoming))
        cdef const double* outcome = <double*>address(outcomes, np.float64, (count, g.dimension))
        cdef sc_answer answer
        arrays = (
            np.empty(count, np.int8), np.empty(count), np.empty(count), np.zeros((count, at.outgoing)),
            np.zeros((count, columns * whole)), np.zeros((count, g.rows * whole)),
        )
        cdef int8_t[::1] statuses = arrays[0]
        cdef double[::1] values = arrays[1], costs = arrays[2]
        cdef double* outgoing = <double*>address(arrays[3], np.float64, (count, at.outgoing))
        cdef double* x = <double*>address(arrays[4], np.float64, (count, columns * whole))
        cdef double* duals = <double*>address(arrays[5], np.float64, (count, g.rows * whole))
        self.walker.integral = not relaxed
        with nogil:
            for k in range(count):
                answer = sc_walker_decide(
                    &self.walker, stage, node[k], incoming + k * at.incoming, outcome + k * g.dimension, warm,
                    outgoing + k * at.outgoing,
                )
                if self.walker.trouble:
                    break
                statuses[k], values[k], costs[k] = answer.status, INFINITY, INFINITY
                if answer.status != SC_OPTIMAL:
                    continue
                values[k] = costs[k] = answer.value
                for j in range(at.own_columns, columns):
                    costs[k] -= g.base[2 * g.width + j] * answer.x[j]
                if whole:
                    memcpy(x + k * columns, answer.x, columns * sizeof(double))
                    memcpy(duals + k * g.rows, answer.duals, g.rows * sizeof(double))
        self.check()
        return arrays

    def look_ahead(self, int stage, nodes, states, bint learn):
        """For each node and outgoing state, the value of its children; or with `learn`, how many cuts it gains."""
        cdef sc_layer* at = self.owner.layer(stage)
        cdef Py_ssize_t k, count = len(nodes)
        cdef const int32_t* node = self.nodes_in(at, nodes)
        cdef const double* state = <double*>address(states, np.float64, (count, at.outgoing))
        if not at.groups:
            raise ValueError("the stage has no future")
        found = np.zeros(count)
        cdef double[::1] out = found
        self.walker.integral = not learn
        with nogil:
            for k in range(count):
                if learn:
                    out[k] = sc_walker_improve(&self.walker, stage, node[k], state + k * at.outgoing)
                else:
                    out[k] = sc_walker_expect(&self.walker, stage, node[k], state + k * at.outgoing)
                if self.walker.trouble:
                    break
        self.check()
        return found

    def bound(self):
        cdef double value
        self.walker.integral = True
        with nogil:
            value = sc_walker_bound(&self.walker)
        self.check()
        return value

    def walk(self, const double[::1] uniforms):
        """One forward and backward pass."""
        if uniforms.shape[0] != self.owner.graph.stages:
            raise ValueError("the arrays' shapes do not agree")
        self.walker.integral = False
        with nogil:
            sc_walker_pass(&self.walker, &uniforms[0])
        self.check()

    def uncommitted(self):
        """For each stage with such cuts, the arguments of `CompiledGraph.add` that do what `commit` would."""
        cdef const sc_model* fresh
        cdef int stage
        found = []
        for stage in range(self.owner.graph.stages):
            fresh = sc_walker_uncommitted(&self.walker, stage)
            if fresh != NULL:
                count, width = self.owner.counts[stage], self.owner.layer(stage).outgoing
                found.append((stage, *gathered(fresh, count, width, 0), gathered(fresh, count, width, 1)[1]))
        return found

    def discard(self):
        cdef int stage
        for stage in range(self.owner.graph.stages):
            sc_walker_discard(&self.walker, stage)

    def commit(self, bint select):
        cdef int stage
        with nogil:
            for stage in range(self.owner.graph.stages):
                sc_walker_commit(&self.walker, stage, select)
        self.check()


def tour(const double[:, ::1] points):
    """An order of the points that starts at the first, and goes on each time to the nearest that is left."""
    cdef Py_ssize_t k, other, c, best, count = points.shape[0]
    cdef double distance, least
    found = np.arange(count, dtype=np.int32)
    cdef int32_t[::1] order = found
    with nogil:
        for k in range(1, count):
            least, best = INFINITY, k
            for other in range(k, count):
                distance = 0
                for c in range(points.shape[1]):
                    distance += (points[order[other], c] - points[order[k - 1], c]) ** 2
                if distance < least:
                    least, best = distance, other
            order[k], order[best] = order[best], order[k]
    return found
