/* A layer's program, with a few rows as slots for cuts. The other cuts are scanned, and one that is violated takes the
 * slot of one that is slack, in the middle of the dual method. */
#ifndef SC_LAZY_H
#define SC_LAZY_H

#include "branch.h"
#include "layer.h"

/* A basis, with the cuts that bind in it. Null stands for a cold start. Freed with `free`. */
typedef struct sc_record sc_record;

typedef struct {
    const sc_layer *layer;
    const sc_model *shared, *fresh; /* the cuts of the node being solved */
    sc_program program;
    sc_simplex simplex;
    sc_brancher *brancher;
    int slots, watched; /* the watched columns are the state's and the groups' */
    int full;           /* a solve gave up because every slot binds */
    int ready, priced, boxed, modelled, scanned_at;
    long long pivots, swaps;
    double offset;

    double *lower, *upper, *cost, *by_column, *by_row, *dense, *inverse, **targets;
    int *column_start, *column_index, *row_start, *row_index, *dense_row;
    signed char *fixed;
    int *column, *watch;   /* each watched place's column, and each variable's place or -1 */
    int *position, *moved; /* in the basis, or -1 */
    double *values, *state, *row, *amounts;
    void *block;
} sc_lazy;

/* The fewest slots that can never be full. */
static inline int sc_enough_slots(const sc_layer *l) { return l->groups ? l->outgoing + l->groups + 2 : 0; }

sc_lazy *sc_lazy_new(const sc_layer *, int slots, const volatile int *stop);
void sc_lazy_free(sc_lazy *);

/* Returns null if there is no basis, or no memory. */
sc_record *sc_lazy_save(const sc_lazy *);
int sc_record_slots(const sc_record *);
/* Forgets all else. There must be slots enough. */
void sc_lazy_load(sc_lazy *, const sc_record *);

/* Solves from the last basis, with outgoing numbers that have no bound held within `radius`. Until every group has a
 * cut, the future costs nothing. The answer is in `simplex`, without `offset`. */
sc_status sc_lazy_solve(sc_lazy *, const double *incoming, const double *outcome, double radius);
/* Goes on from an optimal solve to an integer one. */
sc_status sc_lazy_branch(sc_lazy *);

#endif
