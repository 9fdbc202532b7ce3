/* Checks of an answer against the program's own data. They use no basis and no factorization. */
#ifndef SC_CERTIFY_H
#define SC_CERTIFY_H

#include "program.h"
#include "support.h"
#include "tuning.h"

/* The scratch arrays of the checks. */
typedef struct {
    double *residual; /* A x by row, for the last x that was checked */
    int *nonzeros;    /* the variables at which that x is not zero */
} sc_check_space;

void sc_check_layout(sc_check_space *, const sc_program *, sc_arena *);

/* Given the rows' duals in the last places of `reduced`, recomputes the rest for `cost` (null for zero). */
void sc_price(const sc_program *, const double *cost, double *reduced);

/* Whether A x = 0 within `tolerance`. Stores the cost of x in `objective`. */
int sc_certify_equations(const sc_program *, const double *x, double tolerance, double *objective, sc_check_space *);

/* Whether x and the duals in `reduced` are feasible and complementary, hence optimal. Reprices `reduced`. */
int sc_certify_optimal(const sc_program *, const double *x, double *reduced, double *objective, sc_check_space *);

/* Whether the columns' values in x meet each row, to the round-off of that row's own terms. This is stricter than
 * `sc_certify_optimal`, where one large value loosens the allowance on all. Stores the rows' activities in x, and its
 * cost in `objective`. */
int sc_certify_rows(const sc_program *, double *x, double *objective);

/* Whether the duals in `ray` prove, by Farkas's lemma and a clear margin, that nothing is feasible. Fills in the rest
 * of the ray, and scales it to a largest entry of 1. */
int sc_certify_infeasible(const sc_program *, double *ray, double *margin);

/* Whether x is feasible, and the cost clearly falls along `ray` without any bound being met. */
int sc_certify_unbounded(const sc_program *, const double *x, const double *ray, sc_check_space *);

/* What the checks allow, given the largest value or dual in play. The simplex method aims well inside these. */
static inline double sc_primal_allowance(const sc_program *lp, double largest) {
    return SC_PRIMAL_ALLOWANCE * lp->primal_unit + SC_PRIMAL_ROUND_OFF * largest;
}

static inline double sc_dual_allowance(const sc_program *lp, double largest) {
    return SC_DUAL_ALLOWANCE * lp->dual_unit + SC_DUAL_ROUND_OFF * largest;
}

#endif
