/* A lane solves a stage for one outcome after another, and remembers what will make later ones quicker.
 * Its answers depend only on the calls that it has had, in their order. One thread may use it at a time. */
#ifndef SC_LANE_H
#define SC_LANE_H

#include <stdint.h>

#include "stage.h"

typedef struct sc_lane sc_lane;

typedef struct {
    long long bunched, resolved, pivots;
} sc_counts;

typedef struct {
    int count;
    const double *outcomes; /* count by dimension */
    int8_t *verdicts;       /* an sc_verdict for each */
    double *values;         /* the optimal value, or the margin of infeasibility */
    /* Duals (or rays), or null if they are not wanted. Outcome s has row choice[s] of `duals`, which has room for
     * `count` rows; outcomes that share a basis share a row. */
    int32_t *choice;
    double *duals;
    int dual_rows;
    /* Each outcome's own last basis, or null if they do not come back: whether it has one, its states and weights. */
    int8_t *remembered, *states;
    float *weights;
} sc_chunk;

sc_lane *sc_lane_new(const sc_stage *, int pool_capacity, size_t pool_budget);
void sc_lane_free(sc_lane *);

/* Solves a chunk. What it cannot certify, and all that is left once the stage's `stop` is set, is undecided. */
void sc_lane_solve(sc_lane *, sc_chunk *, sc_counts *);

/* Solves one outcome from the given basis (null for a cold start) and pools the result. Returns whether that worked,
 * and then leaves the optimal basis in `optimal_states` and `optimal_weights`. */
int sc_lane_learn(sc_lane *, const double *outcome, const int8_t *states, const float *weights,
                  int8_t *optimal_states, float *optimal_weights);

#endif
