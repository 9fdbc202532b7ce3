/* A sparse factorization B = L U D of a basis, with product-form updates, and solves that skip zeros.
 *
 * Rows and basic variables are renumbered by pivot order, so L and U are unit triangular as stored. A vector keeps
 * its pattern as a bit set: walking the bits in order replaces the graph search that sparse solves usually need. */
#ifndef SC_FACTOR_H
#define SC_FACTOR_H

#include "program.h"
#include "support.h"
#include "tuning.h"

#define SC_SMALL_WORDS 2 /* a basis is small if a pattern fits in two words, which a solve keeps in registers */

/* A vector that FTRAN or BTRAN works on in place. It goes by position. */
typedef struct {
    double *value; /* dense, and zero outside `pattern` */
    uint64_t *pattern;
    int *index, count; /* the nonzeros, after a solve */
} sc_work;

/* L or U without its unit diagonal, compressed by lines, which are either its rows or its columns. */
typedef struct {
    int *start, *index;
    double *value;
    uint64_t *occupied; /* the lines that have an entry */
    uint64_t *reach;    /* in a small basis, each line's entries as a bit set of SC_SMALL_WORDS words */
} sc_triangle;

typedef struct {
    int rows;
    int lower_room, upper_room; /* how many entries L and U have room for */
    int *basic;                 /* the variable at each position */
    int *position_of, *row_at;  /* each row's position, and the row at each position */
    double *inverse_pivot;      /* the diagonal of inverse(D) */
    sc_triangle l_columns, l_rows, u_columns, u_rows;
    void *block;
} sc_factor;

/* The eta file: the changes to the basis since it was factorized.
 *
 * Most updates replace the column at `position`, and store the solved entering column without its pivot. One with an
 * inverse pivot of 0 replaces a row instead: in FTRAN, the value at `position` gains its product with the rest. */
typedef struct {
    int rows, room, count;
    int *position, *start, *index;
    double *inverse_pivot, *value;
    double *dense;     /* each update's column again, in full */
    uint64_t *pattern; /* each update's column as a bit set */
    double *inverse;   /* if not null, the whole inverse by columns, which stands in for the factors and the updates */
} sc_updates;

/* The scratch space of a factorization. */
typedef struct sc_factorizer sc_factorizer;

sc_factorizer *sc_factorizer_new(int rows);
void sc_factorizer_free(sc_factorizer *);

/* Factorizes the columns `basic` into `factor`, which starts zeroed and may be reused. Returns 0 if they are singular,
 * if their nucleus is too large, or if memory is short. */
int sc_factorize(sc_factorizer *, const sc_program *, const int *basic, sc_factor *factor);
/* Returns about how much memory a factorization takes. */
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

/* FTRAN: replaces x by inverse(B) x. It reads the values and the pattern. */
void sc_solve(const sc_factor *, const sc_updates *, sc_work *x);
/* BTRAN: replaces x by transpose(inverse(B)) x. It reads the list of nonzeros too. */
void sc_solve_transposed(const sc_factor *, const sc_updates *, sc_work *x);

/* Adds `amount` times a column of A to x. */
static inline void sc_work_add_column(sc_work *x, const sc_factor *factor, const sc_sparse *columns, int j,
                                      double amount) {
    for (int e = columns->start[j]; e < columns->start[j + 1]; e++) {
        const int k = factor->position_of[columns->index[e]];
        x->value[k] += amount * columns->value[e];
        sc_set(x->pattern, k);
    }
}

#endif
