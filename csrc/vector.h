/* Dense loops, in a portable form and for AVX2, chosen at run time. Both round alike, so results do not depend on
 * the choice. Every count is a multiple of 8: the caller pads its arrays. */
#ifndef SC_VECTOR_H
#define SC_VECTOR_H

#include <stdint.h>

#define SC_LIST_OVERRUN 4 /* a loop that fills a list may write this many places past its end */

/* The status of a variable in a basis. Only one whose bounds are equal in every scenario is FIXED. */
enum { SC_BASIC, SC_LOWER, SC_UPPER, SC_FREE, SC_FIXED };

typedef struct {
    const char *name;
    /* Returns the largest key, or 0 if none is positive. */
    int32_t (*largest)(const int32_t *key, int count);
    /* Lists each j with sign * a[j] * b[j] > tolerance. */
    int (*list_above)(const double *a, const double *b, double sign, double tolerance, int count, int *list);
    /* Lists each j with a[j] != 0. */
    int (*list_nonzero)(const double *a, int count, int *list);
    /* Bit j is set where a[j] >= limit, for at most 64 numbers. */
    uint64_t (*at_least)(const double *a, double limit, int count);
    /* Harris's first pass: lists each j whose gap / slope is at most the least (gap + tolerance) / slope. */
    int (*list_nearest)(const double *gap, const double *slope, double tolerance, int count, int *list);
    /* y += step * x. */
    void (*add_multiple)(double *y, const double *x, double step, int count);
    /* y -= step * x, then x = 0. */
    void (*subtract_and_clear)(double *y, double *x, double step, int count);
    /* out[k] = table[0][k] + sum over c of point[c] * table[c + 1][k]. Returns the largest out[k]. */
    double (*affine)(const double *table, int stride, const double *point, int dimension, int count, double *out);
    /* x = the bound that each state names, or 0; move = +1 at a lower bound, -1 at an upper one, else 0. */
    void (*place)(const int8_t *state, const double *lower, const double *upper, int count, double *x, double *move);
    /* Returns the largest absolute value, or NaN if any value is NaN. */
    double (*norm)(const double *x, int count);
    /* Whether x is within its bounds, and at the bound that each reduced cost beyond the tolerance calls for. */
    int (*complementary)(const double *x, const double *reduced, const double *lower, const double *upper,
                         double primal_tolerance, double dual_tolerance, int count);
    
    /* The last three work on a whole inverse, stored by columns of `count` numbers: at most SC_LARGEST_INVERSE. */

    /* x = the sum of x[k] times column k, over the bits k of `chosen`. */
    void (*combine)(const double *matrix, int count, uint64_t chosen, double *x);
    /* Applies to the matrix the row operations that turn `column` into the unit vector at `position`. */
    void (*pivot)(double *matrix, int count, int columns, const double *column, int position);
    /* Sets to zero what is no larger than `tiny`, and returns the bits of the rest. */
    uint64_t (*drop_tiny)(double *x, double tiny, int count);
} sc_vector_loops;

extern sc_vector_loops sc_vector;

/* Picks the widest loops that this processor runs, or the portable ones. Call it while nothing is being solved. */
void sc_vector_select(int portable);

#endif
