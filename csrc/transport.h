/* The costs of moving probability between points, for scenario reduction.
 *
 * A point is `steps` runs of `width` numbers. The cost between two is the sum over their steps of the distance to the
 * power `order`. Costs are worked out as they are needed, in tiles, unless a matrix of them is given. Each result is
 * summed in one order, so it does not depend on how a list is shared among threads, or on the vector path.
 * Every function returns 0 if memory runs out. */
#ifndef SC_TRANSPORT_H
#define SC_TRANSPORT_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    const double *table;  /* a row for each point, `stride` apart */
    const double *matrix; /* the symmetric matrix of all costs, or null */
    ptrdiff_t stride, count, steps, width;
    int norm; /* 1, 2, or 0 for the largest difference */
    double order;
    int portable;
} sc_points;

/* Some of the points, by their numbers. */
typedef struct {
    const int64_t *at;
    ptrdiff_t count;
} sc_list;

/* A change in what it costs to move each point to the nearest one that has been kept. All three go by point. */
typedef struct {
    const double *weights;
    const double *before, *after; /* a null `before` stands for zeros */
} sc_cost_change;

/* Sets out[k * stride + l] to cost(own[k], others[l]). */
int sc_transport_costs(const sc_points *, sc_list own, sc_list others, double *out, ptrdiff_t stride);

/* Adds to out[k] the sum over j in `others` of weights[j] * (min(c, after[j]) - min(c, before[j])), where c is
 * cost(own[k], j). */
int sc_transport_errors(const sc_points *, sc_list own, sc_list others, sc_cost_change, double *out);

/* Stores the two of `others` that are nearest to own[k], and their costs, at 2k and 2k + 1. A tie goes to the one that
 * is listed earlier. */
int sc_transport_nearest(const sc_points *, sc_list own, sc_list others, int64_t *which, double *costs);

#endif
