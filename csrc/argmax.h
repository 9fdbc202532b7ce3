/* For each row of a table, the column at which the row plus a vector of offsets is largest. */
#ifndef SC_ARGMAX_H
#define SC_ARGMAX_H

#include <stddef.h>

/* The first such column among `count`, which is at least 1. A NaN is never the largest. */
extern ptrdiff_t (*sc_argmax_float)(const float *row, const float *offsets, ptrdiff_t count);
extern ptrdiff_t (*sc_argmax_double)(const double *row, const double *offsets, ptrdiff_t count);

/* Picks the widest loops that this processor runs, or the portable ones. */
void sc_argmax_select(int portable);

#endif
