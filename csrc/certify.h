/* Checks of an answer against the program's own data. They use no basis and no factorization. */
#ifndef SC_CERTIFY_H
#define SC_CERTIFY_H

#include "program.h"

/* Given the rows' duals in the last places of `reduced`, recomputes the rest for `cost` (null for zero). */
void sc_price(const sc_program *, const double *cost, double *reduced);

/* Whether A x = 0, to round-off and `tolerance`. Stores cost x. `scratch` has a place for each row, `list` for each
 * variable. */
int sc_certify_equations(const sc_program *, const double *x, double tolerance, double *objective, double *scratch,
                         int *list);

/* Whether x and the duals in `reduced` are feasible and complementary, hence optimal. Reprices `reduced`. */
int sc_certify_optimal(const sc_program *, const double *x, double *reduced, double *objective, double *scratch,
                       int *list);

/* Whether the columns' values in x meet each row, to the round-off of that row's own terms. This is stricter than
 * `sc_certify_optimal`, where one large value loosens the allowance on all. Stores the rows' activities and cost x. */
int sc_certify_rows(const sc_program *, double *x, double *objective);

/* Whether the duals in `ray` prove, by Farkas's lemma and a clear margin, that nothing is feasible. */
int sc_certify_infeasible(const sc_program *, double *ray, double *margin);

/* Whether x is feasible, and the cost clearly falls along `ray` without any bound being met. */
int sc_certify_unbounded(const sc_program *, const double *x, const double *ray, double *scratch, int *list);

/* What the checks allow, given the largest value or dual in play. The simplex method aims well inside these. */
static inline double sc_primal_allowance(const sc_program *p, double largest) {
    return 5e-8 * p->primal_unit + 2e-13 * largest;
}

static inline double sc_dual_allowance(const sc_program *p, double largest) {
    return 1e-8 * p->dual_unit + 1e-13 * largest;
}

#endif
