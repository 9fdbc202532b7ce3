/* A sparse factorization B = L U D of a basis, with product-form updates, and solves that skip zeros.
 *
 * Rows and basic variables are renumbered by pivot order, so L and U are unit triangular as stored. A vector keeps
 * its pattern as a bit set: walking the bits in order replaces the graph search that sparse solves usually need. */
#ifndef SC_FACTOR_H
#define SC_FACTOR_H

#include "program.h"
#include "support.h"

#define SC_SMALL_WORDS 2
#define SC_LARGEST_INVERSE 32 /* rows */

typedef struct {
    double *value;     /* dense, and zero outside `pattern` */
    uint64_t *pattern;
    int *index, count; /* the nonzeros, after a solve */
} sc_work;

typedef struct {
    int *start, *index;
    double *value;
    uint64_t *occupied; /* the lines that have an entry */
    uint64_t *reach;    /* in a small basis, each line's entries as a bit set of SC_SMALL_WORDS words */
} sc_triangle;

typedef struct {
    int rows, lower_room, upper_room;
    int *basic;               /* the variable at each position */
    int *position_of, *row_at; /* of a row, and the reverse */
    double *inverse_pivot;
    sc_triangle l_columns, l_rows, u_columns, u_rows;
    void *block;
} sc_factor;

typedef struct {
    int rows, room, count;
    int *position, *start, *index;
    double *inverse_pivot, *value;
    double *dense;     /* each update's column in full, without its pivot */
    uint64_t *pattern; /* and its bit set */
    /* An update with an inverse pivot of 0 replaces a row: the value at `position` gains its product with the rest. */
    double *inverse; /* if not null, the whole inverse by columns, which stands in for the factors and the updates */
} sc_updates;

typedef struct sc_factorizer sc_factorizer;

sc_factorizer *sc_factorizer_new(int rows);
void sc_factorizer_free(sc_factorizer *);

/* Factorizes the columns `basic` into `factor`, which starts zeroed and may be reused. Returns 0 if they are singular,
 * too entangled, or memory is short. */
int sc_factorize(sc_factorizer *, const sc_program *, const int *basic, sc_factor *factor);
size_t sc_factor_bytes(const sc_factor *);
void sc_factor_release(sc_factor *);

void sc_work_layout(sc_work *, int rows, sc_arena *);
void sc_work_clear(sc_work *, int rows);
void sc_updates_layout(sc_updates *, int rows, sc_arena *);
void sc_updates_clear(sc_updates *);
/* Replaces the basic variable at `position` by the one whose solved column is given. There must be room. */
void sc_updates_push(sc_updates *, const sc_work *column, int position);

/* Adds `amounts` to the entries of some basic columns, at `positions`, in the row whose own variable is basic at
 * `position`. There must be room. */
void sc_updates_change_row(sc_updates *, int position, const int *positions, const double *amounts, int count);
/* Fills `inverse` from a fresh factorization. */
void sc_updates_invert(sc_updates *, const sc_factor *, sc_work *scratch);

/* x <- inverse(B) x. Needs `value` and `pattern`. */
void sc_solve(const sc_factor *, const sc_updates *, sc_work *x);
/* x <- transpose(inverse(B)) x. Needs the list of nonzeros too. */
void sc_solve_transposed(const sc_factor *, const sc_updates *, sc_work *x);

/* Adds `amount` times a column of A to x. */
static inline void sc_work_add_column(sc_work *x, const sc_factor *f, const sc_sparse *columns, int j, double amount) {
    for (int e = columns->start[j]; e < columns->start[j + 1]; e++) {
        const int k = f->position_of[columns->index[e]];
        x->value[k] += amount * columns->value[e];
        sc_set(x->pattern, k);
    }
}

#endif
