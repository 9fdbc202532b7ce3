#include "simplex.h"

#include "certify.h"

#define SMALLEST_ALPHA 1e-9
#define SMALLEST_WEIGHT 1e-4

typedef enum { DONE, NO_PIVOT, TROUBLE } ending;

static void layout(void *owner, sc_arena *arena) {
    sc_simplex *s = owner;
    const int width = s->program->width, rows = s->program->rows, padded = sc_padded(rows);
    double **by_variable[] = {&s->x, &s->reduced, &s->move, &s->alpha, &s->slopes, &s->gaps};
    double **by_position[] = {&s->value, &s->lower, &s->upper, &s->weight, &s->residual};
    int **lists[] = {&s->touched, &s->candidates, &s->flips, &s->free_list};
    for (int a = 0; a < 6; a++) SC_TAKE(arena, *by_variable[a], width + 8);
    for (int a = 0; a < 5; a++) SC_TAKE(arena, *by_position[a], padded);
    for (int a = 0; a < 4; a++) SC_TAKE(arena, *lists[a], width + 4);
    SC_TAKE(arena, s->state, width);
    SC_TAKE(arena, s->basic, rows + 1);
    SC_TAKE(arena, s->merit, padded);
    sc_work_layout(&s->rho, rows, arena);
    sc_work_layout(&s->column, rows, arena);
    sc_work_layout(&s->tau, rows, arena);
    sc_updates_layout(&s->updates, rows, arena);
}

int sc_simplex_init(sc_simplex *s, const sc_program *p, const volatile int *stop) {
    memset(s, 0, sizeof *s);
    s->program = p, s->stop = stop;
    while (s->position_mask < p->rows) s->position_mask = 2 * s->position_mask + 1;
    return (s->block = sc_carve(layout, s)) && (s->factorizer = sc_factorizer_new(p->rows));
}

void sc_simplex_release(sc_simplex *s) {
    sc_factor_release(&s->own);
    sc_factorizer_free(s->factorizer);
    free(s->block);
}

/* ---- Bases ---- */

void sc_simplex_adopt(sc_simplex *s, const sc_factor *factor, const int8_t *state, const double *weight) {
    const size_t rows = (size_t)s->program->rows;
    s->factor = factor;
    sc_updates_clear(&s->updates);
    memcpy(s->state, state, (size_t)s->program->variables);
    memcpy(s->basic, factor->basic, rows * sizeof *s->basic);
    memcpy(s->weight, weight, rows * sizeof *s->weight);
}

int sc_simplex_refactor(sc_simplex *s, sc_factor *factor) {
    const int rows = s->program->rows;
    if (!sc_factorize(s->factorizer, s->program, s->basic, factor)) return 0;
    s->factor = factor;
    sc_updates_clear(&s->updates);
    if (s->updates.inverse) sc_updates_invert(&s->updates, factor, &s->tau);
    for (int k = 0; k < rows; k++) s->gaps[s->basic[k]] = s->weight[k];
    for (int k = 0; k < rows; k++) s->weight[k] = s->gaps[s->basic[k] = factor->basic[k]];
    return 1;
}

/* Lists the basic variables in order. Returns 0 unless there is one for each row. */
static int list_basic(const sc_simplex *s, int *list) {
    int count = 0;
    for (int j = 0; j < s->program->variables; j++) {
        list[count] = j;
        count += s->state[j] == SC_BASIC;
    }
    return count == s->program->rows;
}

int sc_simplex_restore(sc_simplex *s, const int8_t *state, const float *weight) {
    const sc_program *p = s->program;
    if (state)
        memmove(s->state, state, (size_t)p->variables);
    else
        for (int j = 0; j < p->variables; j++) s->state[j] = j < p->variables - p->rows ? SC_FREE : SC_BASIC;
    if (!list_basic(s, s->candidates)) return 0;
    for (int k = 0; k < p->rows; k++) {
        s->basic[k] = s->candidates[k];
        s->weight[k] = weight ? weight[k] : 1;
    }
    return sc_simplex_refactor(s, &s->own);
}

void sc_simplex_save(sc_simplex *s, int8_t *state, float *weight) {
    const int rows = s->program->rows;
    memcpy(state, s->state, (size_t)s->program->variables);
    list_basic(s, s->candidates);
    for (int k = 0; k < rows; k++) s->gaps[s->basic[k]] = s->weight[k];
    for (int k = 0; k < rows; k++) weight[k] = (float)sc_min(s->gaps[s->candidates[k]], 1e30);
}

/* ---- Values and duals from scratch ---- */

static inline void rate(sc_simplex *s, int k) {
    const double violation = sc_max(s->lower[k] - s->value[k], s->value[k] - s->upper[k]);
    const float merit = (float)sc_min(violation * violation / s->weight[k] + 1e-30, 1e30);
    int32_t bits; /* positive floats sort as their bits do */
    memcpy(&bits, &merit, sizeof bits);
    s->merit[k] = ((bits & ~s->position_mask) | k) & -(int32_t)(violation > s->primal_tolerance);
}

/* Puts the nonbasic variables at their bounds, and leaves the basic values in `column`. */
static void solve_for_basics(sc_simplex *s, const double *lower, const double *upper) {
    const sc_program *p = s->program;
    sc_vector.place(s->state, lower, upper, p->width, s->x, s->move);
    const int count = sc_vector.list_nonzero(s->x, p->width, s->candidates);
    sc_work_clear(&s->column, p->rows);
    const double scale = -1 / p->primal_unit; /* since the solve drops numbers that are tiny in absolute terms */
    for (int e = 0; e < count; e++)
        sc_work_add_column(&s->column, s->factor, &p->columns, s->candidates[e], scale * s->x[s->candidates[e]]);
    sc_solve(s->factor, &s->updates, &s->column);
}

void sc_simplex_basic_solution(sc_simplex *s, const double *lower, const double *upper) {
    solve_for_basics(s, lower, upper);
    for (int k = 0; k < s->program->rows; k++) s->x[s->basic[k]] = s->column.value[k] * s->program->primal_unit;
}

static void compute_values(sc_simplex *s) {
    const sc_program *p = s->program;
    solve_for_basics(s, p->lower, p->upper);
    for (int k = 0; k < p->rows; k++) {
        s->value[k] = s->column.value[k] * p->primal_unit;
        s->lower[k] = p->lower[s->basic[k]], s->upper[k] = p->upper[s->basic[k]];
    }
    s->primal_tolerance = sc_primal_allowance(p, sc_vector.norm(s->value, sc_padded(p->rows))) / 50;
    memset(s->merit, 0, (size_t)p->rows * sizeof *s->merit);
    for (int k = 0; k < p->rows; k++)
        if (sc_max(s->lower[k] - s->value[k], s->value[k] - s->upper[k]) > s->primal_tolerance) rate(s, k);
}

static void compute_duals(sc_simplex *s) {
    const sc_program *p = s->program;
    sc_work *y = &s->rho;
    double *duals = s->reduced + p->variables - p->rows;
    sc_work_clear(y, p->rows);
    for (int k = 0; k < p->rows; k++) {
        const int costly = (y->value[k] = p->cost[s->basic[k]] / p->dual_unit) != 0;
        y->pattern[k >> 6] |= (uint64_t)costly << (k & 63);
        y->index[y->count] = k;
        y->count += costly;
    }
    sc_solve_transposed(s->factor, &s->updates, y);
    for (int i = 0; i < p->rows; i++) duals[i] = y->value[s->factor->position_of[i]] * p->dual_unit;
    s->dual_tolerance = sc_dual_allowance(p, sc_vector.norm(y->value, sc_padded(p->rows)) * p->dual_unit) / 10;
    sc_price(p, p->cost, s->reduced);
    for (int k = 0; k < p->rows; k++) s->reduced[s->basic[k]] = 0;
    s->shifted = 0;
}

/* A small cost, different for each variable, that breaks ties in the ratio test. */
static double nudge(const sc_simplex *s, int j) {
    const double spread = 1 + (double)((uint32_t)(j + 1) * 2654435761u >> 16) / 65536;
    return (1e-7 * (s->program->dual_unit + fabs(s->program->cost[j])) + 10 * s->dual_tolerance) * spread;
}

/* Puts a nonbasic variable at the bound that its reduced cost calls for. If that is infinite, shifts the cost. */
static void settle(sc_simplex *s, int j) {
    const sc_program *p = s->program;
    const int has_lower = p->lower[j] > -INFINITY, has_upper = p->upper[j] < INFINITY;
    const double d = s->reduced[j], tolerance = s->dual_tolerance;
    if (p->fixed[j]) {
        s->state[j] = SC_FIXED;
    } else if (has_lower && has_upper) {
        s->state[j] = d < -tolerance || (d <= tolerance && s->state[j] == SC_UPPER) ? SC_UPPER : SC_LOWER;
    } else if (has_lower || has_upper) {
        const double sign = has_lower ? 1 : -1;
        s->state[j] = has_lower ? SC_LOWER : SC_UPPER;
        if (sign * d < -tolerance) s->reduced[j] = sign * nudge(s, j), s->shifted = 1;
    } else {
        s->state[j] = SC_FREE;
        if (fabs(d) > tolerance) s->reduced[j] = 0, s->shifted = 1;
    }
}

static void list_free(sc_simplex *s) {
    const int8_t *state = s->state, *end = state + s->program->variables;
    s->free_count = 0;
    while ((state = memchr(state, SC_FREE, (size_t)(end - state))))
        s->free_list[s->free_count++] = (int)(state++ - s->state);
}

static void make_dual_feasible(sc_simplex *s) {
    const sc_program *p = s->program;
    compute_duals(s);
    /* Nearly every variable is where it should be, so find the few that are not. */
    sc_vector.place(s->state, p->lower, p->upper, p->width, s->x, s->move);
    const int count = sc_vector.list_above(s->reduced, s->move, -1, s->dual_tolerance, p->width, s->candidates);
    for (int e = 0; e < count; e++) settle(s, s->candidates[e]);
    if (!isfinite(sc_vector.norm(s->x, p->width)))
        for (int j = 0; j < p->variables; j++)
            if (!isfinite(s->x[j])) settle(s, j);
    list_free(s);
    for (int e = 0; e < s->free_count; e++) settle(s, s->free_list[e]);
}

/* ---- The parts of a pivot ---- */

/* rho = row r of the inverse, and alpha = rho A. */
static void compute_row(sc_simplex *s, int r) {
    const sc_program *p = s->program;
    const sc_sparse *a = &p->by_row;
    const int *row_at = s->factor->row_at;
    sc_work *rho = &s->rho;
    double *restrict alpha = s->alpha;
    sc_work_clear(rho, p->rows);
    rho->value[r] = 1, rho->index[rho->count++] = r;
    sc_set(rho->pattern, r);
    sc_solve_transposed(s->factor, &s->updates, rho);

    int work = 0, count = 0;
    for (int k = 0; k < rho->count; k++) work += a->start[row_at[rho->index[k]] + 1] - a->start[row_at[rho->index[k]]];
    const int sparse = work * 8 < p->width;
    for (int k = 0; k < rho->count; k++) {
        const int i = row_at[rho->index[k]], end = a->start[i + 1];
        const double multiple = rho->value[rho->index[k]];
        if (sparse)
            for (int e = a->start[i]; e < end; e++) {
                const int j = a->index[e];
                const double before = alpha[j], after = before + multiple * a->value[e];
                s->touched[count] = j;
                count += before == 0;
                alpha[j] = after + 1e-100; /* never exactly zero again, so that it is listed once */
            }
        else if (p->dense_row[i] < 0)
            for (int e = a->start[i]; e < end; e++) alpha[a->index[e]] += multiple * a->value[e];
        else {
            sc_vector.add_multiple(alpha, p->dense + (size_t)p->dense_row[i] * p->width, multiple, p->width);
            alpha[a->index[end - 1]] = -multiple;
        }
    }
    s->touched_count = sparse ? count : -1;
}

/* reduced -= step * alpha, and alpha = 0. */
static void spend_row(sc_simplex *s, double step) {
    if (s->touched_count < 0) sc_vector.subtract_and_clear(s->reduced, s->alpha, step, s->program->width);
    for (int e = 0; e < s->touched_count; e++) {
        s->reduced[s->touched[e]] -= step * s->alpha[s->touched[e]];
        s->alpha[s->touched[e]] = 0;
    }
}

static void compute_column(sc_simplex *s, int q) {
    sc_work_clear(&s->column, s->program->rows);
    sc_work_add_column(&s->column, s->factor, &s->program->columns, q, 1);
    sc_solve(s->factor, &s->updates, &s->column);
}

static void put_at(sc_simplex *s, int j, int upper) {
    const sc_program *p = s->program;
    s->state[j] = p->fixed[j] ? SC_FIXED : upper ? SC_UPPER : SC_LOWER;
    s->move[j] = p->fixed[j] ? 0 : upper ? -1 : 1;
    s->x[j] = upper ? p->upper[j] : p->lower[j];
}

/* Moves nonbasic variables to their other bounds. */
static void flip(sc_simplex *s, const int *variables, int count) {
    const sc_program *p = s->program;
    sc_work *change = &s->tau;
    sc_work_clear(change, p->rows);
    for (int e = 0; e < count; e++) {
        const int j = variables[e];
        const double before = s->x[j];
        put_at(s, j, s->state[j] == SC_LOWER);
        if (s->x[j] != before)
            sc_work_add_column(change, s->factor, &p->columns, j, (s->x[j] - before) / p->primal_unit);
    }
    sc_solve(s->factor, &s->updates, change);
    for (int e = 0; e < change->count; e++) {
        s->value[change->index[e]] -= change->value[change->index[e]] * p->primal_unit;
        rate(s, change->index[e]);
    }
    s->flipped += count;
}

/* Whether the pivot comes out the same from its row and from its column. */
static int pivot_is_sound(const sc_simplex *s, int r, int q) {
    const double pivot = s->column.value[r];
    return pivot != 0 && fabs(pivot - s->alpha[q]) <= 1e-7 * fabs(pivot);
}

/* Variable q enters at position r, whose variable leaves for a bound. Needs the pivot's row and column. */
static void exchange(sc_simplex *s, int r, int q, int to_upper, double dual_step) {
    const sc_program *p = s->program;
    const sc_work *column = &s->column, *rho = &s->rho;
    sc_work *tau = &s->tau;
    const int leaving = s->basic[r];
    const double inverse = 1 / column->value[r];
    spend_row(s, dual_step);
    s->reduced[q] = 0, s->reduced[leaving] = -dual_step;

    /* With t = column[k] / pivot and tau = inverse(B) rho, row k's squared norm gains t * (t * |rho|^2 - 2 tau[k]).
     * A sparse column changes too few norms to be worth that solve, and they get Devex's estimate instead. */
    const int exact = column->count * 6 >= p->rows;
    double norm = 0;
    for (int e = 0; e < rho->count; e++) norm += rho->value[rho->index[e]] * rho->value[rho->index[e]];
    if (exact) {
        sc_work_clear(tau, p->rows);
        for (int e = 0; e < rho->count; e++) tau->value[rho->index[e]] = rho->value[rho->index[e]];
        memcpy(tau->pattern, rho->pattern, (size_t)sc_words(p->rows) * sizeof *tau->pattern);
        sc_solve(s->factor, &s->updates, tau);
    }

    put_at(s, leaving, to_upper);
    const double step = (s->value[r] - s->x[leaving]) * inverse;
    for (int e = 0; e < column->count; e++) {
        const int k = column->index[e];
        const double t = column->value[k] * inverse;
        s->value[k] -= step * column->value[k];
        s->weight[k] = exact ? sc_max(s->weight[k] + t * (t * norm - 2 * tau->value[k]), SMALLEST_WEIGHT)
                             : sc_max(s->weight[k], t * t * norm);
        rate(s, k);
    }
    s->basic[r] = q;
    s->value[r] = s->x[q] + step, s->lower[r] = p->lower[q], s->upper[r] = p->upper[q];
    s->weight[r] = sc_max(norm * inverse * inverse, SMALLEST_WEIGHT);
    s->state[q] = SC_BASIC, s->x[q] = s->move[q] = 0;
    rate(s, r);
    sc_updates_push(&s->updates, column, r);
    s->pivots++;
}

void sc_simplex_change_row(sc_simplex *s, int k, double value, const int *positions, const double *amounts, int count) {
    sc_updates_change_row(&s->updates, k, positions, amounts, count);
    s->value[k] = value, s->lower[k] = s->program->lower[s->basic[k]], s->upper[k] = s->program->upper[s->basic[k]];
    s->weight[k] = 1, s->reduced[s->basic[k]] = 0;
    rate(s, k);
}

static int refresh(sc_simplex *s) {
    if (*s->stop || !sc_simplex_refactor(s, &s->own)) return 0;
    compute_values(s);
    return 1;
}

static int pivot_limit(const sc_program *p) { return 1000 + 10 * p->variables; }

/* ---- The dual method ---- */

/* Lists the variables whose reduced costs fall toward zero along the row: how fast, and how far they have to go. */
static int list_candidates(sc_simplex *s, double sign) {
    int count = 0;
    if (s->touched_count < 0)
        count = sc_vector.list_above(s->alpha, s->move, sign, SMALLEST_ALPHA, s->program->width, s->candidates);
    for (int e = 0; e < s->touched_count; e++) {
        const int j = s->candidates[count] = s->touched[e];
        count += sign * s->alpha[j] * s->move[j] > SMALLEST_ALPHA;
    }
    for (int e = 0; e < s->free_count; e++) {
        const int j = s->free_list[e];
        if (s->state[j] == SC_FREE && fabs(s->alpha[j]) > SMALLEST_ALPHA) s->candidates[count++] = j;
    }
    for (int e = 0; e < count; e++) {
        const int j = s->candidates[e];
        s->slopes[e] = fabs(s->alpha[j]);
        s->gaps[e] = s->reduced[j] * s->move[j];
    }
    return count;
}

/* The entering variable, or -1. Groups of near ties are flipped to their other bounds, and listed in `flips`,
 * for as long as that leaves some of the row's violation. Takes what the flips remove from `violation`. */
static int ratio_test(sc_simplex *s, double sign, double *violation, int *flips) {
    const sc_program *p = s->program;
    int count = list_candidates(s, sign);
    *flips = 0;
    while (count) {
        double relief = 0, most_appeal = 0;
        int best = -1, *members = s->flips + *flips;
        for (int e = count; e < count + 8; e++) s->gaps[e] = NAN, s->slopes[e] = 0; /* padding that is never listed */
        const int group = sc_vector.list_nearest(s->gaps, s->slopes, s->dual_tolerance, sc_padded(count), members);
        for (int g = 0; g < group; g++) {
            const int e = members[g], j = s->candidates[e];
            relief += s->slopes[e] * (p->upper[j] - p->lower[j]);
            /* Among sound pivots a short column is best: it upsets few rows, and keeps the inverse sparse. */
            const double appeal = sc_min(s->slopes[e], 1) / (p->columns.start[j + 1] - p->columns.start[j]);
            best = appeal > most_appeal ? j : best;
            most_appeal = sc_max(appeal, most_appeal);
        }
        if (best < 0 || !(relief < *violation - s->primal_tolerance)) return best;
        *violation -= relief;
        for (int g = group - 1; g >= 0; g--) {
            const int e = members[g];
            members[g] = s->candidates[e];
            count--;
            s->candidates[e] = s->candidates[count], s->slopes[e] = s->slopes[count], s->gaps[e] = s->gaps[count];
        }
        *flips += group;
    }
    return -1;
}

static void perturb(sc_simplex *s) {
    for (int j = 0; j < s->program->variables; j++) s->reduced[j] += s->move[j] * nudge(s, j);
    s->shifted = 1;
}

/* On NO_PIVOT, `reduced` holds the rows' part of a ray that should prove infeasibility. */
static ending run_dual(sc_simplex *s) {
    const sc_program *p = s->program;
    for (int stalled = 0; s->pivots < pivot_limit(p);) {
        const int32_t merit = sc_vector.largest(s->merit, sc_padded(p->rows));
        if (!merit && (!s->separate || s->shifted)) return DONE;
        if (s->updates.count == s->updates.room) {
            if (!refresh(s)) return TROUBLE;
            continue;
        }
        if (!merit) {
            if (!s->separate(s->owner)) return DONE;
            continue;
        }
        const int r = merit & s->position_mask, to_upper = s->value[r] > s->upper[r];
        const double sign = to_upper ? 1 : -1;
        const double violation = to_upper ? s->value[r] - s->upper[r] : s->lower[r] - s->value[r];
        double unmet = violation;
        int flips;
        compute_row(s, r);
        const int q = ratio_test(s, sign, &unmet, &flips);
        if (q < 0) {
            spend_row(s, 0);
            if (violation <= 40 * s->primal_tolerance) { /* within what the check allows: let the bound give */
                *(to_upper ? &s->upper[r] : &s->lower[r]) = s->value[r];
                s->merit[r] = 0;
                continue;
            }
            double *ray = s->reduced + p->variables - p->rows;
            for (int i = 0; i < p->rows; i++) ray[i] = sign * s->rho.value[s->factor->position_of[i]];
            return NO_PIVOT;
        }
        compute_column(s, q);
        if (!pivot_is_sound(s, r, q)) {
            spend_row(s, 0);
            if (!s->updates.count || !refresh(s)) return TROUBLE;
            continue;
        }
        if (flips) flip(s, s->flips, flips);
        const int degenerate = s->reduced[q] * s->move[q] <= 0; /* a step backward becomes a tiny shift instead */
        exchange(s, r, q, to_upper, degenerate ? 0 : s->reduced[q] / s->alpha[q]);
        stalled = degenerate ? stalled + 1 : 0;
        if (stalled > 50 + p->rows / 4) perturb(s), stalled = 0;
    }
    return TROUBLE;
}

/* ---- The primal method ---- */

static int most_attractive(sc_simplex *s) {
    int count = sc_vector.list_above(s->reduced, s->move, -1, s->dual_tolerance, s->program->width, s->candidates);
    int best = -1;
    double largest = s->dual_tolerance;
    for (int e = 0; e < s->free_count; e++)
        if (s->state[s->free_list[e]] == SC_FREE) s->candidates[count++] = s->free_list[e];
    for (int e = 0; e < count; e++)
        if (fabs(s->reduced[s->candidates[e]]) > largest) largest = fabs(s->reduced[best = s->candidates[e]]);
    return best;
}

static inline double room_toward(const sc_simplex *s, int k, double rate_of_fall) {
    return sc_max(rate_of_fall > 0 ? s->value[k] - s->lower[k] : s->upper[k] - s->value[k], 0);
}

/* On NO_PIVOT, `slopes` holds a ray that should prove unboundedness. */
static ending run_primal(sc_simplex *s) {
    const sc_program *p = s->program;
    const sc_work *column = &s->column;
    while (s->pivots + s->flipped < 2 * pivot_limit(p)) {
        int q = most_attractive(s), r = -1;
        if (q < 0) return DONE;
        if (s->updates.count == s->updates.room && !refresh(s)) return TROUBLE;
        const double direction = s->reduced[q] < 0 ? 1 : -1;
        double reach = INFINITY, steepest = SMALLEST_ALPHA;
        compute_column(s, q);
        for (int e = 0; e < column->count; e++) {
            const int k = column->index[e];
            const double fall = direction * column->value[k];
            if (fabs(fall) > SMALLEST_ALPHA)
                reach = sc_min((room_toward(s, k, fall) + s->primal_tolerance) / fabs(fall), reach);
        }
        if (p->upper[q] - p->lower[q] <= reach) {
            if (p->upper[q] - p->lower[q] < INFINITY) {
                flip(s, &q, 1);
                continue;
            }
            memset(s->slopes, 0, (size_t)p->width * sizeof *s->slopes);
            s->slopes[q] = direction;
            for (int k = 0; k < p->rows; k++) s->slopes[s->basic[k]] = -direction * column->value[k];
            return NO_PIVOT;
        }
        for (int e = 0; e < column->count; e++) {
            const int k = column->index[e];
            const double fall = direction * column->value[k];
            if (fabs(fall) > steepest && room_toward(s, k, fall) <= reach * fabs(fall)) steepest = fabs(fall), r = k;
        }
        if (r < 0) return TROUBLE;
        compute_row(s, r);
        if (pivot_is_sound(s, r, q)) {
            exchange(s, r, q, direction * column->value[r] < 0, s->reduced[q] / s->alpha[q]);
        } else {
            spend_row(s, 0);
            if (!s->updates.count || !refresh(s)) return TROUBLE;
        }
    }
    return TROUBLE;
}

static int certify(sc_simplex *s) {
    return sc_certify_optimal(s->program, s->x, s->reduced, &s->objective, s->residual, s->candidates);
}

/* A step of iterative refinement, from the residual that a failed check has left. */
static void refine(sc_simplex *s) {
    const sc_program *p = s->program;
    const double size = sc_vector.norm(s->residual, sc_padded(p->rows));
    if (!(size > 0)) return;
    sc_work_clear(&s->column, p->rows);
    for (int i = 0; i < p->rows; i++) {
        s->column.value[s->factor->position_of[i]] = s->residual[i] / size;
        sc_set(s->column.pattern, s->factor->position_of[i]);
    }
    sc_solve(s->factor, &s->updates, &s->column);
    for (int k = 0; k < p->rows; k++) s->x[s->basic[k]] = s->value[k] -= size * s->column.value[k];
}

sc_status sc_simplex_solve(sc_simplex *s, const double *reduced) {
    const sc_program *p = s->program;
    s->pivots = s->flipped = s->shifted = 0;
    for (int attempt = 0; attempt < 4; attempt++) {
        if (attempt && (*s->stop || !sc_simplex_refactor(s, &s->own))) break;
        if (reduced && !attempt) {
            if (reduced != s->reduced) memcpy(s->reduced, reduced, (size_t)p->width * sizeof *reduced);
            s->dual_tolerance = sc_dual_allowance(p, 0) / 10;
        } else {
            make_dual_feasible(s);
        }
        list_free(s);
        compute_values(s);
        const ending dual = run_dual(s);
        if (dual == TROUBLE) break;
        if (dual == NO_PIVOT) {
            if (sc_certify_infeasible(p, s->reduced, &s->objective)) return SC_INFEASIBLE;
            if (s->updates.count) continue;
            break;
        }
        ending primal = DONE;
        if (s->shifted) {
            compute_duals(s);
            if ((primal = run_primal(s)) == TROUBLE) break;
        }
        for (int k = 0; k < p->rows; k++) s->x[s->basic[k]] = s->value[k];
        if (primal == DONE) {
            if (certify(s) || (refine(s), certify(s))) return SC_OPTIMAL;
        } else if (sc_certify_unbounded(p, s->x, s->slopes, s->residual, s->candidates)) {
            s->objective = -INFINITY;
            return SC_UNBOUNDED;
        }
    }
    return SC_UNDECIDED;
}
