#include "certify.h"

#include "support.h"
#include "vector.h"

void sc_price(const sc_program *p, const double *cost, double *reduced) {
    const int columns = p->variables - p->rows;
    const sc_sparse *a = &p->by_row;
    if (cost)
        memcpy(reduced, cost, (size_t)columns * sizeof *reduced);
    else
        memset(reduced, 0, (size_t)columns * sizeof *reduced);
    for (int i = 0; i < p->rows; i++) {
        const double dual = reduced[columns + i];
        if (dual == 0) continue;
        if (p->dense_row[i] >= 0)
            sc_vector.add_multiple(reduced, p->dense + (size_t)p->dense_row[i] * p->width, -dual, p->width);
        else
            for (int e = a->start[i]; e < a->start[i + 1] - 1; e++) reduced[a->index[e]] -= dual * a->value[e];
    }
}

int sc_certify_equations(const sc_program *p, const double *x, double tolerance, double *objective, double *scratch,
                         int *list) {
    const sc_sparse *a = &p->columns;
    const int count = sc_vector.list_nonzero(x, p->width, list);
    double total = 0;
    memset(scratch, 0, (size_t)sc_padded(p->rows) * sizeof *scratch);
    for (int k = 0; k < count; k++) {
        const int j = list[k];
        total += p->cost[j] * x[j];
        for (int e = a->start[j], end = a->start[j + 1]; e < end; e++) scratch[a->index[e]] += x[j] * a->value[e];
    }
    *objective = total;
    return sc_vector.norm(scratch, sc_padded(p->rows)) <= tolerance && isfinite(total);
}

int sc_certify_optimal(const sc_program *p, const double *x, double *reduced, double *objective, double *scratch,
                       int *list) {
    const double primal = sc_primal_allowance(p, sc_vector.norm(x, p->width));
    double largest_dual = 0;
    for (int j = p->variables - p->rows; j < p->variables; j++) largest_dual = sc_max(fabs(reduced[j]), largest_dual);
    sc_price(p, p->cost, reduced);
    const double dual = sc_dual_allowance(p, largest_dual);
    return isfinite(primal + dual) && sc_certify_equations(p, x, primal / 10, objective, scratch, list) &&
           sc_vector.complementary(x, reduced, p->lower, p->upper, primal, dual, p->width);
}

int sc_certify_rows(const sc_program *p, double *x, double *objective) {
    const int columns = p->variables - p->rows;
    const sc_sparse *a = &p->by_row;
    *objective = 0;
    for (int j = 0; j < columns; j++) *objective += p->cost[j] * x[j];
    for (int i = 0; i < p->rows; i++) {
        double activity = 0, size = 0;
        for (int e = a->start[i]; e < a->start[i + 1] - 1; e++) {
            const double term = a->value[e] * x[a->index[e]];
            activity += term, size += fabs(term);
        }
        const double allowance = 2 * sc_primal_allowance(p, size);
        if (!(activity >= p->lower[columns + i] - allowance && activity <= p->upper[columns + i] + allowance)) return 0;
        x[columns + i] = activity;
    }
    return 1;
}

int sc_certify_infeasible(const sc_program *p, double *ray, double *margin) {
    sc_price(p, NULL, ray);
    const double size = sc_vector.norm(ray, p->width);
    double total = 0, magnitude = 0;
    if (!(size > 0 && isfinite(size))) return 0;
    for (int j = 0; j < p->variables; j++) {
        if (ray[j] == 0) continue;
        ray[j] /= size;
        const double bound = ray[j] > 0 ? p->lower[j] : p->upper[j];
        if (isfinite(bound)) {
            total += ray[j] * bound;
            magnitude += fabs(ray[j] * bound);
        } else if (fabs(ray[j]) > 1e-13) {
            return 0;
        }
    }
    *margin = total;
    return total > 1e-6 * p->primal_unit + 1e-10 * magnitude;
}

int sc_certify_unbounded(const sc_program *p, const double *x, const double *ray, double *scratch, int *list) {
    const double primal = sc_primal_allowance(p, sc_vector.norm(x, p->width)), size = sc_vector.norm(ray, p->width);
    double objective, slope, magnitude = 0;
    for (int j = 0; j < p->variables; j++) {
        if (!(x[j] >= p->lower[j] - primal && x[j] <= p->upper[j] + primal)) return 0;
        if (fabs(ray[j]) > 1e-13 * size && isfinite(ray[j] > 0 ? p->upper[j] : p->lower[j])) return 0;
        magnitude += fabs(p->cost[j] * ray[j]);
    }
    return sc_certify_equations(p, x, primal / 10, &objective, scratch, list) &&
           sc_certify_equations(p, ray, 1e-13 * size, &slope, scratch, list) &&
           slope < -1e-6 * (p->dual_unit * size + magnitude);
}
