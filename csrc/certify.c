#include "certify.h"

#include "vector.h"

void sc_check_layout(sc_check_space *space, const sc_program *lp, sc_arena *arena) {
    SC_TAKE(arena, space->residual, sc_padded(lp->rows));
    SC_TAKE(arena, space->nonzeros, lp->width + SC_LIST_OVERRUN);
}

void sc_price(const sc_program *lp, const double *cost, double *reduced) {
    const int columns = lp->variables - lp->rows;
    const sc_sparse *matrix = &lp->by_row;
    if (cost)
        memcpy(reduced, cost, (size_t)columns * sizeof *reduced);
    else
        memset(reduced, 0, (size_t)columns * sizeof *reduced);
    for (int i = 0; i < lp->rows; i++) {
        const double dual = reduced[columns + i];
        if (dual == 0) continue;
        if (lp->dense_row[i] >= 0)
            sc_vector.add_multiple(reduced, lp->dense + (size_t)lp->dense_row[i] * lp->width, -dual, lp->width);
        else
            for (int e = matrix->start[i]; e < matrix->start[i + 1] - 1; e++)
                reduced[matrix->index[e]] -= dual * matrix->value[e];
    }
}

int sc_certify_equations(const sc_program *lp, const double *x, double tolerance, double *objective,
                         sc_check_space *space) {
    const sc_sparse *matrix = &lp->columns;
    const int count = sc_vector.list_nonzero(x, lp->width, space->nonzeros);
    double *residual = space->residual, total = 0;
    memset(residual, 0, (size_t)sc_padded(lp->rows) * sizeof *residual);
    for (int k = 0; k < count; k++) {
        const int j = space->nonzeros[k];
        total += lp->cost[j] * x[j];
        for (int e = matrix->start[j], end = matrix->start[j + 1]; e < end; e++)
            residual[matrix->index[e]] += x[j] * matrix->value[e];
    }
    *objective = total;
    return sc_vector.norm(residual, sc_padded(lp->rows)) <= tolerance && isfinite(total);
}

int sc_certify_optimal(const sc_program *lp, const double *x, double *reduced, double *objective,
                       sc_check_space *space) {
    const double primal = sc_primal_allowance(lp, sc_vector.norm(x, lp->width));
    double largest_dual = 0;
    for (int j = lp->variables - lp->rows; j < lp->variables; j++)
        largest_dual = sc_max(fabs(reduced[j]), largest_dual);
    sc_price(lp, lp->cost, reduced);
    const double dual = sc_dual_allowance(lp, largest_dual);
    return isfinite(primal + dual) && sc_certify_equations(lp, x, primal / SC_RESIDUAL_DIVISOR, objective, space) &&
           sc_vector.complementary(x, reduced, lp->lower, lp->upper, primal, dual, lp->width);
}

int sc_certify_rows(const sc_program *lp, double *x, double *objective) {
    const int columns = lp->variables - lp->rows;
    const sc_sparse *matrix = &lp->by_row;
    *objective = 0;
    for (int j = 0; j < columns; j++) *objective += lp->cost[j] * x[j];
    for (int i = 0; i < lp->rows; i++) {
        double activity = 0, size = 0;
        for (int e = matrix->start[i]; e < matrix->start[i + 1] - 1; e++) {
            const double term = matrix->value[e] * x[matrix->index[e]];
            activity += term;
            size += fabs(term);
        }
        const double allowance = SC_ROUNDED_ROW_ALLOWANCES * sc_primal_allowance(lp, size);
        if (!(activity >= lp->lower[columns + i] - allowance && activity <= lp->upper[columns + i] + allowance))
            return 0;
        x[columns + i] = activity;
    }
    return 1;
}

/* Every z with A z = 0 has ray z = 0, so there is none within the bounds if the least of ray z there is positive. */
int sc_certify_infeasible(const sc_program *lp, double *ray, double *margin) {
    sc_price(lp, NULL, ray);
    const double size = sc_vector.norm(ray, lp->width);
    double total = 0, magnitude = 0;
    if (!(size > 0 && isfinite(size))) return 0;
    for (int j = 0; j < lp->variables; j++) {
        if (ray[j] == 0) continue;
        ray[j] /= size;
        const double bound = ray[j] > 0 ? lp->lower[j] : lp->upper[j];
        if (isfinite(bound)) {
            total += ray[j] * bound;
            magnitude += fabs(ray[j] * bound);
        } else if (fabs(ray[j]) > SC_RAY_ROUND_OFF) {
            return 0;
        }
    }
    *margin = total;
    return total > SC_INFEASIBLE_MARGIN * lp->primal_unit + SC_INFEASIBLE_ROUND_OFF * magnitude;
}

int sc_certify_unbounded(const sc_program *lp, const double *x, const double *ray, sc_check_space *space) {
    const double primal = sc_primal_allowance(lp, sc_vector.norm(x, lp->width));
    const double size = sc_vector.norm(ray, lp->width);
    double objective, slope, magnitude = 0;
    for (int j = 0; j < lp->variables; j++) {
        if (!(x[j] >= lp->lower[j] - primal && x[j] <= lp->upper[j] + primal)) return 0;
        if (fabs(ray[j]) > SC_RAY_ROUND_OFF * size && isfinite(ray[j] > 0 ? lp->upper[j] : lp->lower[j])) return 0;
        magnitude += fabs(lp->cost[j] * ray[j]);
    }
    return sc_certify_equations(lp, x, primal / SC_RESIDUAL_DIVISOR, &objective, space) &&
           sc_certify_equations(lp, ray, SC_RAY_ROUND_OFF * size, &slope, space) &&
           slope < -SC_UNBOUNDED_MARGIN * (lp->dual_unit * size + magnitude);
}
