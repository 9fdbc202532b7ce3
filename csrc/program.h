/* The linear program that the simplex method works on: minimize cost z subject to A z = 0 and lower <= z <= upper.
 * The last `rows` variables are the rows' activities, each with a single entry of -1, so that a right-hand side is
 * a bound like any other and a row's dual is its variable's reduced cost. */
#ifndef SC_PROGRAM_H
#define SC_PROGRAM_H

/* A compressed matrix. Line n, a row or a column, has the entries from start[n] up to start[n + 1]. */
typedef struct {
    const int *start, *index;
    const double *value;
} sc_sparse;

typedef struct {
    int rows, variables;
    int width;                 /* `variables` rounded up to a multiple of 8: the length of the vectors */
    sc_sparse columns, by_row; /* A by columns and by rows; a row's last entry is its own variable's */
    /* Long rows are also kept in full, without their own variable: row i is row dense_row[i] of `dense`, unless -1. */
    const int *dense_row;
    const double *dense;
    const double *lower, *upper, *cost;
    const signed char *fixed;      /* whether a variable's bounds are equal in every scenario */
    double primal_unit, dual_unit; /* the sizes that tolerances are relative to */
} sc_program;

#endif
