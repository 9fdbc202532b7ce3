/* A warm simplex method for one program whose bounds, costs and coefficients change between calls.
 *
 * The dual method does the work: steepest edge (Forrest and Goldfarb 1992), and Harris's ratio test with bound
 * flipping. Where the starting basis is not dual feasible, costs are shifted until it is, and the primal method
 * takes the shifts back. Nothing is reported that `certify.h` has not checked against the program itself. */
#ifndef SC_SIMPLEX_H
#define SC_SIMPLEX_H

#include "factor.h"
#include "vector.h"

typedef enum { SC_OPTIMAL, SC_INFEASIBLE, SC_UNBOUNDED, SC_UNDECIDED } sc_status;

typedef struct {
    const sc_program *program;
    const volatile int *stop; /* another thread may set it, to make a solve give up */

    /* By variable. After an optimal solve x and reduced are the solution; after an infeasible one, reduced is a ray. */
    int8_t *state;
    double *x, *reduced;
    double *move;  /* +1 if the variable can rise from its bound, -1 if it can fall, else 0 */
    double *alpha; /* the pivot row; zero between pivots */
    int *touched, touched_count; /* its nonzeros, or a count of -1 if it is treated as dense */
    int *candidates, *flips, *free_list, free_count;
    double *slopes, *gaps;

    /* By position in the basis. */
    int *basic;
    double *value, *lower, *upper, *weight;
    int32_t *merit, position_mask; /* a row's priority to leave, with its position in the low bits */
    double *residual;

    const sc_factor *factor; /* `own`, or one that the caller keeps */
    sc_factor own;
    sc_factorizer *factorizer;
    sc_updates updates;
    sc_work rho, column, tau;

    /* If set, this is called whenever the dual method has met every row. It returns whether it has changed some rows
     * with `sc_simplex_change_row`. */
    int (*separate)(void *owner);
    void *owner;

    double primal_tolerance, dual_tolerance;
    double objective; /* the optimal value, or by how much the ray shows the program to be infeasible */
    int pivots, flipped, shifted;
    void *block;
} sc_simplex;

int sc_simplex_init(sc_simplex *, const sc_program *, const volatile int *stop);
void sc_simplex_release(sc_simplex *);

/* Start from a factorized basis. `weight` goes by position. */
void sc_simplex_adopt(sc_simplex *, const sc_factor *, const int8_t *state, const double *weight);
/* Start from a basis given by states, with weights in the order of the basic variables (or null for ones).
 * Null states give the basis of the rows' own variables. Returns 0 if it cannot be factorized. */
int sc_simplex_restore(sc_simplex *, const int8_t *state, const float *weight);
/* The reverse of `sc_simplex_restore`. */
void sc_simplex_save(sc_simplex *, int8_t *state, float *weight);
/* Factorize the current basis into `factor`, which takes over from the last one. */
int sc_simplex_refactor(sc_simplex *, sc_factor *factor);

/* Take in a change to the program's row whose own variable is basic at `position`: new bounds, and `amounts` more in
 * the basic columns at `positions`. `value` is its new activity. The updates must have room. */
void sc_simplex_change_row(sc_simplex *, int position, double value, const int *positions, const double *amounts,
                           int count);

/* Solve. `reduced` holds the starting basis's reduced costs if they are known to be dual feasible, or is null. */
sc_status sc_simplex_solve(sc_simplex *, const double *reduced);

/* Fill x with the current basis's solution for the given bounds, feasible or not. */
void sc_simplex_basic_solution(sc_simplex *, const double *lower, const double *upper);

#endif
