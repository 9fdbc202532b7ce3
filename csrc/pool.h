/* The bases that one solver has found, each kept factorized.
 *
 * Every basis has a score that is affine in the outcome, and a solve starts from the highest. Where duals carry over
 * the score is the dual objective, so an optimal basis in the pool ties for first; elsewhere it is nearness to the
 * outcome that the basis was found for. A basis that keeps proving optimal gets a table of its bound violations, also
 * affine in the outcome, which solves a scenario with no simplex at all. That is Wets's (1983) bunching. */
#ifndef SC_POOL_H
#define SC_POOL_H

#include "simplex.h"
#include "stage.h"

typedef struct {
    sc_factor factor;
    int8_t *state;
    double *reduced, *weight;
    void *block;                /* null if the fields above are borrowed from another pool */
    double *table;              /* each condition's violation as an affine function of the outcome, and then `value` */
    double *value;              /* the optimal value, as a constant and a gradient */
    int table_room, table_rows; /* without rows, there is no table for this version of the stage */
    int hits;                   /* how many scenarios of this version it has solved without a pivot */
    int reported_at;            /* where this chunk's output has its duals, or -1 */
    long long used;             /* when it was last used, on the caller's count of solves */
    int rows, width, dimension;
} sc_basis;

/* Affine functions of the outcome are stored as `sc_vector.affine` reads them: a line with all their constants, and
 * then a line of slopes for each component. */
typedef struct {
    const sc_stage *stage;
    int count, capacity;
    size_t bytes, budget;
    sc_basis *bases;
    double *score_table; /* each basis's score as an affine function */
    int stride;          /* the length of that table's lines */

    /* The rest is scratch space. */
    double *scores;        /* each basis's score at one outcome */
    double *violations;    /* one table's violations at one outcome */
    double *nonbasic;      /* the nonbasic values of the basis that is being scored */
    double *moves;         /* the directions that `sc_vector.place` gives with those */
    double *bound_slopes;  /* the slopes of all lower and upper bounds in one component */
    double *draft_table;   /* the table that is being built, with every condition still in it */
    double *draft_value;   /* the optimal value that goes with that table */
    void *block;
} sc_pool;

/* Makes an empty pool for at most `capacity` bases in about `budget` bytes. Returns 0 if memory is short. */
int sc_pool_init(sc_pool *, const sc_stage *, int capacity, size_t budget);
void sc_pool_release(sc_pool *);
/* Starts an empty pool with the bases of another, which must outlive it and never change again. */
void sc_pool_borrow(sc_pool *, const sc_pool *lender);
int sc_pool_is_full(const sc_pool *);

/* Brings scores up to the stage's version, and drops the tables. */
void sc_pool_rescore(sc_pool *);
/* Adds the simplex's optimal basis, in place of the least recently used if need be. Returns its number, or -1. */
int sc_pool_add(sc_pool *, sc_simplex *, const double *outcome, long long now);
/* Builds and checks basis k's table. The simplex must hold that basis with no pivot made. */
void sc_pool_tabulate(sc_pool *, int k, sc_simplex *);

/* Whether basis k's table shows it optimal for the outcome. */
static inline int sc_pool_fits(sc_pool *pool, int k, const double *outcome) {
    const sc_basis *basis = &pool->bases[k];
    const int rows = basis->table_rows;
    return rows && sc_vector.affine(basis->table, rows, outcome, basis->dimension, rows, pool->violations) <= 0;
}

/* Returns the best basis of a pool that is not empty. Sets `fits` to whether its table shows it optimal. */
int sc_pool_choose(sc_pool *, const double *outcome, int *fits);

#endif
