/* For each row of a table, the column at which the row plus a vector of offsets is largest. */
#ifndef SC_ARGMAX_H
#define SC_ARGMAX_H

#include <stddef.h>
#include <stdint.h>

/* Returns the first such column among `count`, which is at least 1. A NaN is never the largest. */
extern ptrdiff_t (*sc_argmax_float)(const float *row, const float *offsets, ptrdiff_t count);
extern ptrdiff_t (*sc_argmax_double)(const double *row, const double *offsets, ptrdiff_t count);

/* The screening keeps this many running maxima, one for each bit of a word. */
#define SC_LANES 64

/* The column that a row has last chosen, and its exact product. Both are doubles, to fit in a row of numbers. */
typedef struct {
    double number; /* counted from 1, or 0 for none */
    double product;
} sc_choice;

/* A table whose entry (i, j) is `offsets[j] + points[i] . gradients[j]`, with both terms also in whole units. The
 * coarse arrays are padded to `stride`, a multiple of SC_LANES, with sums that cannot win. No sum may overflow. */
typedef struct {
    ptrdiff_t count, dimension, stride;
    const double *offsets, *points, *gradients;
    const int16_t *coarse_offsets, *coarse_products;
    sc_choice *last;     /* for each row, so that its product need not be worked out again */
    int32_t *shortlists; /* room for 2 * stride numbers */
} sc_table;

/* For each of `rows`, the first column with the largest entry, and its product. A coarse sum is off by at most one
 * unit, so only those within two of the largest are worked out in full. Returns how many were. */
extern long long (*sc_argmax_screened)(const sc_table *table, const int32_t *rows, ptrdiff_t count, int32_t *best,
                                       double *products);

/* Multiplies a matrix of `count` rows by a vector. */
extern void (*sc_products)(const double *matrix, ptrdiff_t count, ptrdiff_t width, const double *vector, double *out);

/* Picks the widest loops that this processor runs, or the portable ones. */
void sc_argmax_select(int portable);

#endif
