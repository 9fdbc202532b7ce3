/* A lane solves a stage for one outcome after another, and remembers what will make later ones quicker.
 * Its answers depend only on the calls that it has had, in their order. One thread may use it at a time. */
#ifndef SC_LANE_H
#define SC_LANE_H

#include <stdint.h>

#include "stage.h"

typedef struct sc_lane sc_lane;

typedef struct {
    long long bunched, resolved, pivots, branches;
} sc_counts;

typedef struct {
    int count;
    const double *outcomes; /* count by dimension */
    int8_t *statuses;       /* an sc_status for each */
    double *values;         /* the optimal value, or the margin of infeasibility */
    /* Duals (or rays), or null if they are not wanted. Outcome s has row choice[s] of `duals`, which has room for
     * `count` rows; outcomes that share a basis share a row. */
    int32_t *choice;
    double *duals;
    int dual_rows;
    /* Each outcome's own last basis, or null if they do not come back: whether it has one, its states and weights. */
    int8_t *remembered, *states;
    float *weights;
    double *solutions; /* count by the stage's shown columns */
} sc_chunk;

sc_lane *sc_lane_new(const sc_stage *, int pool_capacity, size_t pool_budget);
void sc_lane_free(sc_lane *);

/* Solves a chunk. What it cannot certify, and all that is left once the stage's `stop` is set, is undecided. */
void sc_lane_solve(sc_lane *, sc_chunk *, sc_counts *);

/* Pools the optimal bases of some outcomes, while there is room. */
void sc_lane_study(sc_lane *, const double *outcomes, int count);

/* Gives a new lane the bases of another, which must outlive it and never be used again. */
void sc_lane_borrow(sc_lane *, const sc_lane *lender);

#endif
