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
    const double *table, *matrix; /* a row for each point; the symmetric matrix may be null */
    ptrdiff_t stride, count, steps, width;
    int norm; /* 1, 2, or 0 for the largest difference */
    double order;
    int portable;
} sc_points;

typedef struct {
    const int64_t *at;
    ptrdiff_t count;
} sc_list;

/* out[k * stride + l] = cost(own[k], others[l]). */
int sc_transport_costs(const sc_points *, sc_list own, sc_list others, double *out, ptrdiff_t stride);

/* out[k] += the sum over j in `others` of weights[j] * (min(c, after[j]) - min(c, before[j])), where c = cost(own[k], j).
 * A null `before` stands for zeros. */
int sc_transport_errors(const sc_points *, sc_list own, sc_list others, const double *weights, const double *before,
                        const double *after, double *out);

/* The two of `others` that are nearest to own[k], and their costs, at 2k and 2k + 1. Of equals, the earlier is nearer. */
int sc_transport_nearest(const sc_points *, sc_list own, sc_list others, int64_t *which, double *costs);

#endif
