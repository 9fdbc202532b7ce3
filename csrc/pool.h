/* A lane's known bases, each kept factorized.
 *
 * Every basis has a score that is affine in the outcome, and a solve starts from the highest. Where duals carry over
 * the score is the dual objective, so an optimal basis in the pool ties for first; elsewhere it is nearness to the
 * outcome that the basis was found for. A basis that keeps proving optimal gets a table of its bound violations, also
 * affine in the outcome, which settles a scenario with no simplex at all: Wets's (1983) bunching. */
#ifndef SC_POOL_H
#define SC_POOL_H

#include "simplex.h"
#include "stage.h"

typedef struct {
    sc_factor factor;
    int8_t *state;
    double *reduced, *weight;
    void *block;   /* null if the above is borrowed from another pool */
    double *table; /* the violations, and then `value` */
    double *value; /* the optimal value, as a constant and a gradient */
    int table_room, table_rows; /* no rows: no table for this version of the stage */
    int hits;                   /* scenarios of this version that it solved without a pivot */
    int reported_at;            /* where this chunk's output has its duals, or -1 */
    long long used;
    int rows, width, dimension;
} sc_basis;

typedef struct {
    const sc_stage *stage;
    int count, capacity, stride;
    size_t bytes, budget;
    sc_basis *bases;
    double *score_table, *scores, *values, *violations, *bounds, *solutions;
    void *block;
} sc_pool;

int sc_pool_init(sc_pool *, const sc_stage *, int capacity, size_t budget);
void sc_pool_release(sc_pool *);
/* Starts an empty pool with the bases of another, which must outlive it and never change again. */
void sc_pool_borrow(sc_pool *, const sc_pool *lender);
int sc_pool_is_full(const sc_pool *);

/* Brings scores up to the stage's version, and drops the tables. */
void sc_pool_rescore(sc_pool *);
/* Adds the simplex's optimal basis, in place of the longest unused if need be. Returns its number, or -1. */
int sc_pool_add(sc_pool *, sc_simplex *, const double *outcome, long long now);
/* Builds and checks basis k's table. The simplex must hold that basis with no pivot made. */
void sc_pool_tabulate(sc_pool *, int k, sc_simplex *);

/* Whether basis k's table shows it optimal for the outcome. */
static inline int sc_pool_fits(sc_pool *pool, int k, const double *outcome) {
    const sc_basis *b = &pool->bases[k];
    return b->table_rows &&
           sc_vector.affine(b->table, b->table_rows, outcome, b->dimension, b->table_rows, pool->violations) <= 0;
}

/* The best basis of a pool that is not empty. Sets `fits` if its table shows it optimal. */
int sc_pool_choose(sc_pool *, const double *outcome, int *fits);

#endif
