/* Minimizes a maximum of affine functions plus `weight / 2 * |d|^2`, within a box and two-sided rows.
 *
 * It is an active-set method on the dual. For given multipliers the best d is a clipped sum, so the box costs nothing,
 * and a Newton system has only as many rows as there are binding cuts and rows. Line searches are exact. It suits
 * programs in which few of those bind, and gives up on others. */
#ifndef SC_PROXIMAL_H
#define SC_PROXIMAL_H

/* It gives up if more rows and cuts than this bind. Its steps take cubic time in their number, so with more a general
 * solver is faster. */
#define SC_MOST_BINDING 40

typedef struct {
    int columns, rows, cuts;
    const double *matrix;        /* its rows have length 1 or 0 */
    const double *lower, *upper; /* of the columns, and then of the rows */
    const double *values, *slopes; /* cut k is values[k] + slopes[k] @ d */
    double weight;
    double steepness; /* the typical length of a slope */
    double tolerance; /* a length in d */
} sc_proximal;

/* Finds the step d, and returns the number of steps, or -1 if it gave up. `multipliers` are those of the rows,
 * positive at an upper side, and then of the cuts. They hold a guess, which may be all zeros, and get the answer. */
int sc_proximal_step(const sc_proximal *problem, double *step, double *multipliers);

#endif
