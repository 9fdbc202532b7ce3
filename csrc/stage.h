/* A stage whose numbers are affine in an outcome vector.
 *
 * All numbers sit in one array: lower bounds, upper bounds and costs (`width` of each), the objective's offset, and
 * the entries of A by column and again by row. Target t is one place in it, and takes its base value plus the sum of
 * weight[e] * outcome[component[e]] over its terms e. The earlier stages' decision enters through the base bounds
 * and, with a random technology matrix, through the weights. Lanes share a stage and never write to it. */
#ifndef SC_STAGE_H
#define SC_STAGE_H

#include <math.h>
#include <stddef.h>

typedef struct {
    int rows, variables, width, dimension;
    const int *column_start, *column_index, *row_start, *row_index;
    const int *dense_row; /* as in sc_program; only rows that are not random */
    const double *dense;
    const signed char *fixed;
    const double *base;
    int targets;
    const int *target, *term_start, *component;
    const double *weight;
    const double *no_bound; /* for each target, the size from which it counts as infinite */
    int shares_duals;       /* costs, A and which bounds are finite are not random: dual feasibility carries over */
    int shares_factors;     /* A is not random */
    int weights_move;       /* `weight` depends on the earlier stages' decision */
    const double *center, *precision; /* of the outcomes, to measure distance where duals do not carry over */
    double primal_unit, dual_unit;    /* powers of two */
    int reported;                     /* the rows whose duals are wanted, and what undoes their scaling */
    const int *reported_row;
    const double *reported_scale;
    int shown, integers; /* the same for the columns whose values are wanted, and for those that must be whole */
    const int *shown_column, *integer_column;
    const double *shown_scale, *integer_scale;
    long long version; /* changes whenever `base` or `weight` does */
    volatile int stop;
} sc_stage;

static inline size_t sc_stage_offset_place(const sc_stage *g) { return 3 * (size_t)g->width; }

/* The value of target t under an outcome. */
static inline double sc_stage_target(const sc_stage *g, int t, const double *outcome) {
    double value = g->base[g->target[t]];
    for (int e = g->term_start[t]; e < g->term_start[t + 1]; e++) value += g->weight[e] * outcome[g->component[e]];
    return fabs(value) >= g->no_bound[t] ? copysign(INFINITY, value) : value;
}

static inline size_t sc_stage_numbers(const sc_stage *g) {
    return sc_stage_offset_place(g) + 1 + 2 * (size_t)g->column_start[g->variables];
}

#endif
