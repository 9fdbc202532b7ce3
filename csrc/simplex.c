#include "simplex.h"

/* Merits and saved weights are floats, and are kept in this range so that they stay positive and finite. */
#define SMALLEST_FLOAT 1e-30
#define LARGEST_FLOAT 1e30
/* Added to an entry of the pivot row, this keeps it from cancelling to zero and being listed a second time. */
#define NOT_ZERO 1e-100

/* How the dual or the primal method has ended. */
typedef enum { DONE, NO_PIVOT, GAVE_UP } ending;

static void layout(void *owner, sc_arena *arena) {
    sc_simplex *simplex = owner;
    sc_ratio_test *ratio = &simplex->ratio;
    const int width = simplex->program->width, rows = simplex->program->rows, padded = sc_padded(rows);
    double **by_variable[] = {&simplex->x, &simplex->reduced, &simplex->move, &simplex->alpha,
                              &ratio->slopes, &ratio->gaps, &simplex->ray, &simplex->weight_by_variable};
    double **by_position[] = {&simplex->value, &simplex->lower, &simplex->upper, &simplex->weight};
    int **lists[] = {&simplex->touched, &ratio->candidates, &ratio->ties, &ratio->flips, &simplex->free_list,
                     &simplex->off_zero, &simplex->dual_infeasible, &simplex->sorted_basic};
    sc_work *vectors[] = {&simplex->rho, &simplex->column, &simplex->tau};
    for (size_t a = 0; a < SC_LENGTH(by_variable); a++) SC_TAKE(arena, *by_variable[a], width + SC_PADDING);
    for (size_t a = 0; a < SC_LENGTH(by_position); a++) SC_TAKE(arena, *by_position[a], padded);
    for (size_t a = 0; a < SC_LENGTH(lists); a++) SC_TAKE(arena, *lists[a], width + SC_LIST_OVERRUN);
    SC_TAKE(arena, simplex->state, width);
    SC_TAKE(arena, simplex->basic, rows + 1);
    SC_TAKE(arena, simplex->merit, padded);
    sc_check_layout(&simplex->check, simplex->program, arena);
    for (size_t a = 0; a < SC_LENGTH(vectors); a++) sc_work_layout(vectors[a], rows, arena);
    sc_updates_layout(&simplex->updates, rows, arena);
}

int sc_simplex_init(sc_simplex *simplex, const sc_program *lp, const volatile int *stop) {
    memset(simplex, 0, sizeof *simplex);
    simplex->program = lp;
    simplex->stop = stop;
    while (simplex->position_mask < lp->rows) simplex->position_mask = 2 * simplex->position_mask + 1;
    simplex->block = sc_carve(layout, simplex);
    simplex->factorizer = sc_factorizer_new(lp->rows);
    return simplex->block && simplex->factorizer;
}

void sc_simplex_release(sc_simplex *simplex) {
    sc_factor_release(&simplex->own);
    sc_factorizer_free(simplex->factorizer);
    free(simplex->block);
}

/* ---- Bases ---- */

void sc_simplex_adopt(sc_simplex *simplex, const sc_factor *factor, const int8_t *state, const double *weight) {
    const size_t rows = (size_t)simplex->program->rows;
    simplex->factor = factor;
    sc_updates_clear(&simplex->updates);
    memcpy(simplex->state, state, (size_t)simplex->program->variables);
    memcpy(simplex->basic, factor->basic, rows * sizeof *simplex->basic);
    memcpy(simplex->weight, weight, rows * sizeof *simplex->weight);
}

static void scatter_weights(sc_simplex *simplex) {
    const int rows = simplex->program->rows;
    for (int k = 0; k < rows; k++) simplex->weight_by_variable[simplex->basic[k]] = simplex->weight[k];
}

int sc_simplex_refactor(sc_simplex *simplex, sc_factor *factor) {
    const int rows = simplex->program->rows;
    if (!sc_factorize(simplex->factorizer, simplex->program, simplex->basic, factor)) return 0;
    simplex->factor = factor;
    sc_updates_clear(&simplex->updates);
    if (simplex->updates.inverse) sc_updates_invert(&simplex->updates, factor, &simplex->tau);
    /* The factorization has put the basic variables in pivot order, and their weights must follow them. */
    scatter_weights(simplex);
    for (int k = 0; k < rows; k++) {
        const int j = factor->basic[k];
        simplex->basic[k] = j;
        simplex->weight[k] = simplex->weight_by_variable[j];
    }
    return 1;
}

/* Fills `sorted_basic` from the states. Returns 0 unless there is one basic variable for each row. */
static int sort_basic(sc_simplex *simplex) {
    int count = 0;
    for (int j = 0; j < simplex->program->variables; j++) {
        simplex->sorted_basic[count] = j;
        count += simplex->state[j] == SC_BASIC;
    }
    return count == simplex->program->rows;
}

int sc_simplex_restore(sc_simplex *simplex, const int8_t *state, const float *weight) {
    const sc_program *lp = simplex->program;
    if (state)
        memmove(simplex->state, state, (size_t)lp->variables);
    else
        for (int j = 0; j < lp->variables; j++) simplex->state[j] = j < lp->variables - lp->rows ? SC_FREE : SC_BASIC;
    if (!sort_basic(simplex)) return 0;
    for (int k = 0; k < lp->rows; k++) {
        simplex->basic[k] = simplex->sorted_basic[k];
        simplex->weight[k] = weight ? weight[k] : 1;
    }
    return sc_simplex_refactor(simplex, &simplex->own);
}

void sc_simplex_save(sc_simplex *simplex, int8_t *state, float *weight) {
    const int rows = simplex->program->rows;
    memcpy(state, simplex->state, (size_t)simplex->program->variables);
    sort_basic(simplex);
    scatter_weights(simplex);
    for (int k = 0; k < rows; k++)
        weight[k] = (float)sc_min(simplex->weight_by_variable[simplex->sorted_basic[k]], LARGEST_FLOAT);
}

/* ---- Values and duals from scratch ---- */

static inline double violation_at(const sc_simplex *simplex, int k) {
    return sc_max(simplex->lower[k] - simplex->value[k], simplex->value[k] - simplex->upper[k]);
}

/* The merit of a position is its squared violation over its weight. Positive floats sort as their bits do, so with the
 * position in the low bits, one integer maximum finds the leaving variable. */
static inline void update_merit(sc_simplex *simplex, int k) {
    const double violation = violation_at(simplex, k);
    const float merit = (float)sc_min(violation * violation / simplex->weight[k] + SMALLEST_FLOAT, LARGEST_FLOAT);
    const int32_t ones_if_violated = -(int32_t)(violation > simplex->primal_tolerance);
    int32_t bits;
    memcpy(&bits, &merit, sizeof bits);
    simplex->merit[k] = ((bits & ~simplex->position_mask) | k) & ones_if_violated;
}

/* Puts the nonbasic variables at their bounds, and leaves the basic values in `column`. They are in primal units,
 * because FTRAN drops numbers that are tiny in absolute terms. */
static void solve_for_basics(sc_simplex *simplex, const double *lower, const double *upper) {
    const sc_program *lp = simplex->program;
    sc_vector.place(simplex->state, lower, upper, lp->width, simplex->x, simplex->move);
    const int count = sc_vector.list_nonzero(simplex->x, lp->width, simplex->off_zero);
    sc_work_clear(&simplex->column, lp->rows);
    const double scale = -1 / lp->primal_unit;
    for (int e = 0; e < count; e++) {
        const int j = simplex->off_zero[e];
        sc_work_add_column(&simplex->column, simplex->factor, &lp->columns, j, scale * simplex->x[j]);
    }
    sc_solve(simplex->factor, &simplex->updates, &simplex->column); /* FTRAN */
}

void sc_simplex_basic_solution(sc_simplex *simplex, const double *lower, const double *upper) {
    const sc_program *lp = simplex->program;
    solve_for_basics(simplex, lower, upper);
    for (int k = 0; k < lp->rows; k++) simplex->x[simplex->basic[k]] = simplex->column.value[k] * lp->primal_unit;
}

/* Computes the basic values, and from them the primal tolerance and the merits. */
static void compute_values(sc_simplex *simplex) {
    const sc_program *lp = simplex->program;
    solve_for_basics(simplex, lp->lower, lp->upper);
    for (int k = 0; k < lp->rows; k++) {
        simplex->value[k] = simplex->column.value[k] * lp->primal_unit;
        simplex->lower[k] = lp->lower[simplex->basic[k]];
        simplex->upper[k] = lp->upper[simplex->basic[k]];
    }
    const double largest = sc_vector.norm(simplex->value, sc_padded(lp->rows));
    simplex->primal_tolerance = sc_primal_allowance(lp, largest) / SC_PRIMAL_TOLERANCE_DIVISOR;
    memset(simplex->merit, 0, (size_t)lp->rows * sizeof *simplex->merit);
    for (int k = 0; k < lp->rows; k++)
        if (violation_at(simplex, k) > simplex->primal_tolerance) update_merit(simplex, k);
}

/* Computes the duals and reduced costs for the true costs, and from them the dual tolerance. */
static void compute_duals(sc_simplex *simplex) {
    const sc_program *lp = simplex->program;
    sc_work *dual = &simplex->rho;
    double *by_row = simplex->reduced + lp->variables - lp->rows;
    sc_work_clear(dual, lp->rows);
    for (int k = 0; k < lp->rows; k++) {
        dual->value[k] = lp->cost[simplex->basic[k]] / lp->dual_unit;
        const int has_cost = dual->value[k] != 0;
        sc_set_if(dual->pattern, k, has_cost);
        dual->index[dual->count] = k;
        dual->count += has_cost;
    }
    sc_solve_transposed(simplex->factor, &simplex->updates, dual); /* BTRAN */
    for (int i = 0; i < lp->rows; i++) by_row[i] = dual->value[simplex->factor->position_of[i]] * lp->dual_unit;
    const double largest = sc_vector.norm(dual->value, sc_padded(lp->rows)) * lp->dual_unit;
    simplex->dual_tolerance = sc_dual_allowance(lp, largest) / SC_DUAL_TOLERANCE_DIVISOR;
    sc_price(lp, lp->cost, simplex->reduced);
    for (int k = 0; k < lp->rows; k++) simplex->reduced[simplex->basic[k]] = 0;
    simplex->shifted = 0;
}

/* A small cost that breaks ties in the ratio test. Knuth's multiplicative hash gives each variable its own factor
 * between 1 and 2. */
static double cost_perturbation(const sc_simplex *simplex, int j) {
    const double spread = 1 + (double)((uint32_t)(j + 1) * 2654435761u >> 16) / 65536;
    const double size = simplex->program->dual_unit + fabs(simplex->program->cost[j]);
    return (SC_PERTURBATION * size + SC_PERTURBATION_TOLERANCES * simplex->dual_tolerance) * spread;
}

static void shift_cost(sc_simplex *simplex, int j, double reduced) {
    simplex->reduced[j] = reduced;
    simplex->shifted = 1;
}

/* Puts a nonbasic variable at the bound that its reduced cost calls for. If that is infinite, shifts the cost. */
static void choose_bound_or_shift(sc_simplex *simplex, int j) {
    const sc_program *lp = simplex->program;
    const int has_lower = lp->lower[j] > -INFINITY, has_upper = lp->upper[j] < INFINITY;
    const double reduced = simplex->reduced[j], tolerance = simplex->dual_tolerance;
    if (lp->fixed[j]) {
        simplex->state[j] = SC_FIXED;
    } else if (has_lower && has_upper) {
        const int stays_up = reduced <= tolerance && simplex->state[j] == SC_UPPER;
        simplex->state[j] = reduced < -tolerance || stays_up ? SC_UPPER : SC_LOWER;
    } else if (has_lower || has_upper) {
        const double sign = has_lower ? 1 : -1;
        simplex->state[j] = has_lower ? SC_LOWER : SC_UPPER;
        if (sign * reduced < -tolerance) shift_cost(simplex, j, sign * cost_perturbation(simplex, j));
    } else {
        simplex->state[j] = SC_FREE;
        if (fabs(reduced) > tolerance) shift_cost(simplex, j, 0);
    }
}

static void list_free(sc_simplex *simplex) {
    const int8_t *next = simplex->state, *end = next + simplex->program->variables;
    simplex->free_count = 0;
    for (; (next = memchr(next, SC_FREE, (size_t)(end - next))); next++)
        simplex->free_list[simplex->free_count++] = (int)(next - simplex->state);
}

/* Lists the variables at a bound that would lower the cost by leaving it. Returns how many there are. */
static int list_dual_infeasible(sc_simplex *simplex) {
    return sc_vector.list_above(simplex->reduced, simplex->move, -1, simplex->dual_tolerance, simplex->program->width,
                                simplex->dual_infeasible);
}

/* Nearly every variable is already where it should be, so only three kinds are looked at: those whose reduced costs
 * have the wrong sign, those whose bounds have become infinite, and those that are free. */
static void make_dual_feasible(sc_simplex *simplex) {
    const sc_program *lp = simplex->program;
    compute_duals(simplex);
    sc_vector.place(simplex->state, lp->lower, lp->upper, lp->width, simplex->x, simplex->move);
    const int count = list_dual_infeasible(simplex);
    for (int e = 0; e < count; e++) choose_bound_or_shift(simplex, simplex->dual_infeasible[e]);
    if (!isfinite(sc_vector.norm(simplex->x, lp->width)))
        for (int j = 0; j < lp->variables; j++)
            if (!isfinite(simplex->x[j])) choose_bound_or_shift(simplex, j);
    list_free(simplex);
    for (int e = 0; e < simplex->free_count; e++) choose_bound_or_shift(simplex, simplex->free_list[e]);
}

/* ---- The parts of a pivot ---- */

/* Computes rho, which is row `position` of inverse(B), and the pivot row alpha = rho A. */
static void compute_row(sc_simplex *simplex, int position) {
    const sc_program *lp = simplex->program;
    const sc_sparse *matrix = &lp->by_row;
    const int *row_at = simplex->factor->row_at;
    sc_work *rho = &simplex->rho;
    double *restrict alpha = simplex->alpha;
    sc_work_clear(rho, lp->rows);
    rho->value[position] = 1;
    rho->index[rho->count++] = position;
    sc_set(rho->pattern, position);
    sc_solve_transposed(simplex->factor, &simplex->updates, rho); /* BTRAN */

    int terms = 0, count = 0;
    for (int n = 0; n < rho->count; n++) {
        const int i = row_at[rho->index[n]];
        terms += matrix->start[i + 1] - matrix->start[i];
    }
    const int sparse = terms * SC_PIVOT_ROW_SPARSITY < lp->width;
    for (int n = 0; n < rho->count; n++) {
        const int i = row_at[rho->index[n]], end = matrix->start[i + 1];
        const double multiple = rho->value[rho->index[n]];
        if (sparse) {
            for (int e = matrix->start[i]; e < end; e++) {
                const int j = matrix->index[e];
                const double before = alpha[j], after = before + multiple * matrix->value[e];
                simplex->touched[count] = j;
                count += before == 0;
                alpha[j] = after + NOT_ZERO;
            }
        } else if (lp->dense_row[i] < 0) {
            for (int e = matrix->start[i]; e < end; e++) alpha[matrix->index[e]] += multiple * matrix->value[e];
        } else {
            sc_vector.add_multiple(alpha, lp->dense + (size_t)lp->dense_row[i] * lp->width, multiple, lp->width);
            alpha[matrix->index[end - 1]] = -multiple; /* the dense copy leaves out the row's own variable */
        }
    }
    simplex->touched_count = sparse ? count : -1;
}

/* The dual update: reduced -= step * alpha. It also clears alpha for the next pivot. */
static void update_duals(sc_simplex *simplex, double step) {
    if (simplex->touched_count < 0)
        sc_vector.subtract_and_clear(simplex->reduced, simplex->alpha, step, simplex->program->width);
    for (int e = 0; e < simplex->touched_count; e++) {
        const int j = simplex->touched[e];
        simplex->reduced[j] -= step * simplex->alpha[j];
        simplex->alpha[j] = 0;
    }
}

static void discard_row(sc_simplex *simplex) { update_duals(simplex, 0); }

static void compute_column(sc_simplex *simplex, int entering) {
    sc_work_clear(&simplex->column, simplex->program->rows);
    sc_work_add_column(&simplex->column, simplex->factor, &simplex->program->columns, entering, 1);
    sc_solve(simplex->factor, &simplex->updates, &simplex->column); /* FTRAN */
}

static void put_at_bound(sc_simplex *simplex, int j, int upper) {
    const sc_program *lp = simplex->program;
    simplex->state[j] = lp->fixed[j] ? SC_FIXED : upper ? SC_UPPER : SC_LOWER;
    simplex->move[j] = lp->fixed[j] ? 0 : upper ? -1 : 1;
    simplex->x[j] = upper ? lp->upper[j] : lp->lower[j];
}

/* Moves nonbasic variables to their other bounds, and the basic values with them. */
static void flip_bounds(sc_simplex *simplex, const int *variables, int count) {
    const sc_program *lp = simplex->program;
    sc_work *change = &simplex->tau;
    sc_work_clear(change, lp->rows);
    for (int e = 0; e < count; e++) {
        const int j = variables[e];
        const double before = simplex->x[j];
        put_at_bound(simplex, j, simplex->state[j] == SC_LOWER);
        if (simplex->x[j] != before)
            sc_work_add_column(change, simplex->factor, &lp->columns, j, (simplex->x[j] - before) / lp->primal_unit);
    }
    sc_solve(simplex->factor, &simplex->updates, change); /* FTRAN */
    for (int e = 0; e < change->count; e++) {
        const int k = change->index[e];
        simplex->value[k] -= change->value[k] * lp->primal_unit;
        update_merit(simplex, k);
    }
    simplex->flipped += count;
}

/* Whether the pivot comes out the same from its row and from its column. */
static int pivot_is_sound(const sc_simplex *simplex, int position, int entering) {
    const double pivot = simplex->column.value[position];
    return pivot != 0 && fabs(pivot - simplex->alpha[entering]) <= SC_PIVOT_AGREEMENT * fabs(pivot);
}

/* Makes `entering` basic at `position`, whose variable leaves for a bound. The pivot's row and column must be known. */
static void change_basis(sc_simplex *simplex, int position, int entering, int to_upper, double dual_step) {
    const sc_program *lp = simplex->program;
    const sc_work *column = &simplex->column, *rho = &simplex->rho;
    sc_work *tau = &simplex->tau;
    const int leaving = simplex->basic[position];
    const double inverse_pivot = 1 / column->value[position];
    update_duals(simplex, dual_step);
    simplex->reduced[entering] = 0;
    simplex->reduced[leaving] = -dual_step;

    /* With t = column[k] / pivot and tau = inverse(B) rho, weight k gains t * (t * |rho|^2 - 2 tau[k]). A sparse column
     * changes too few weights to be worth that solve, and they get Devex's estimate instead. */
    const int exact = column->count * SC_STEEPEST_EDGE_SPARSITY >= lp->rows;
    double rho_squared = 0;
    for (int e = 0; e < rho->count; e++) rho_squared += rho->value[rho->index[e]] * rho->value[rho->index[e]];
    if (exact) {
        sc_work_clear(tau, lp->rows);
        for (int e = 0; e < rho->count; e++) tau->value[rho->index[e]] = rho->value[rho->index[e]];
        memcpy(tau->pattern, rho->pattern, (size_t)sc_words(lp->rows) * sizeof *tau->pattern);
        sc_solve(simplex->factor, &simplex->updates, tau); /* FTRAN */
    }

    put_at_bound(simplex, leaving, to_upper);
    const double primal_step = (simplex->value[position] - simplex->x[leaving]) * inverse_pivot;
    for (int e = 0; e < column->count; e++) {
        const int k = column->index[e];
        const double t = column->value[k] * inverse_pivot;
        simplex->value[k] -= primal_step * column->value[k];
        const double weight = simplex->weight[k];
        simplex->weight[k] = exact ? sc_max(weight + t * (t * rho_squared - 2 * tau->value[k]), SC_SMALLEST_WEIGHT)
                                   : sc_max(weight, t * t * rho_squared);
        update_merit(simplex, k);
    }

    simplex->basic[position] = entering;
    simplex->value[position] = simplex->x[entering] + primal_step;
    simplex->lower[position] = lp->lower[entering];
    simplex->upper[position] = lp->upper[entering];
    simplex->weight[position] = sc_max(rho_squared * inverse_pivot * inverse_pivot, SC_SMALLEST_WEIGHT);
    simplex->state[entering] = SC_BASIC;
    simplex->x[entering] = simplex->move[entering] = 0;
    update_merit(simplex, position);
    sc_updates_push(&simplex->updates, column, position);
    simplex->pivots++;
}

void sc_simplex_change_row(sc_simplex *simplex, int position, double value, const int *positions, const double *amounts,
                           int count) {
    const int j = simplex->basic[position];
    sc_updates_change_row(&simplex->updates, position, positions, amounts, count);
    simplex->value[position] = value;
    simplex->lower[position] = simplex->program->lower[j];
    simplex->upper[position] = simplex->program->upper[j];
    simplex->weight[position] = 1;
    simplex->reduced[j] = 0;
    update_merit(simplex, position);
}

/* Factorizes the basis again and recomputes its values. Returns 0 if that fails, or if the solve has to stop. */
static int reinvert(sc_simplex *simplex) {
    if (*simplex->stop || !sc_simplex_refactor(simplex, &simplex->own)) return 0;
    compute_values(simplex);
    return 1;
}

/* Drops an unsound pivot. Returns 0 unless a fresh factorization may give a better one. */
static int reject_pivot(sc_simplex *simplex) {
    discard_row(simplex);
    return simplex->updates.count && reinvert(simplex);
}

static int updates_are_full(const sc_simplex *simplex) { return simplex->updates.count == simplex->updates.room; }

static int pivot_limit(const sc_program *lp) { return SC_PIVOT_LIMIT + SC_PIVOT_LIMIT_PER_VARIABLE * lp->variables; }

/* ---- The dual method ---- */

/* Fills the ratio test's candidates, slopes and gaps for the pivot row times `sign`. Returns how many there are. */
static int list_candidates(sc_simplex *simplex, double sign) {
    const double *alpha = simplex->alpha, *move = simplex->move;
    int *candidates = simplex->ratio.candidates, count = 0;
    if (simplex->touched_count < 0)
        count = sc_vector.list_above(alpha, move, sign, SC_SMALLEST_ALPHA, simplex->program->width, candidates);
    for (int e = 0; e < simplex->touched_count; e++) {
        const int j = simplex->touched[e];
        candidates[count] = j;
        count += sign * alpha[j] * move[j] > SC_SMALLEST_ALPHA;
    }
    for (int e = 0; e < simplex->free_count; e++) {
        const int j = simplex->free_list[e];
        if (simplex->state[j] == SC_FREE && fabs(alpha[j]) > SC_SMALLEST_ALPHA) candidates[count++] = j;
    }
    for (int e = 0; e < count; e++) {
        const int j = candidates[e];
        simplex->ratio.slopes[e] = fabs(alpha[j]);
        simplex->ratio.gaps[e] = simplex->reduced[j] * move[j];
    }
    return count;
}

/* The bound-flipping ratio test. Returns the entering variable, or -1 if there is none.
 *
 * It takes the candidates in groups of near ties. If flipping a whole group to its other bounds would leave some of the
 * row's violation, the group is added to the flips and the test goes on. Otherwise one of its members enters. */
static int dual_ratio_test(sc_simplex *simplex, double sign, double violation, int *flip_count) {
    const sc_program *lp = simplex->program;
    const sc_ratio_test *test = &simplex->ratio;
    int count = list_candidates(simplex, sign);
    *flip_count = 0;
    while (count) {
        for (int e = count; e < count + SC_PADDING; e++) { /* a NaN keeps the padding out of the ties */
            test->gaps[e] = NAN;
            test->slopes[e] = 0;
        }
        const int tie_count =
            sc_vector.list_nearest(test->gaps, test->slopes, simplex->dual_tolerance, sc_padded(count), test->ties);
        double relief = 0, best_score = 0;
        int best = -1;
        for (int tie = 0; tie < tie_count; tie++) {
            const int e = test->ties[tie], j = test->candidates[e];
            relief += test->slopes[e] * (lp->upper[j] - lp->lower[j]);
            /* Among stable pivots a short column is best: it upsets few rows, and keeps the inverse sparse. */
            const int length = lp->columns.start[j + 1] - lp->columns.start[j];
            const double score = sc_min(test->slopes[e], SC_STABLE_ALPHA) / length;
            best = score > best_score ? j : best;
            best_score = sc_max(score, best_score);
        }
        if (best < 0 || !(relief < violation - simplex->primal_tolerance)) return best;
        violation -= relief;
        for (int tie = tie_count - 1; tie >= 0; tie--) { /* the last candidate takes the place of each that flips */
            const int e = test->ties[tie];
            test->flips[*flip_count + tie] = test->candidates[e];
            count--;
            test->candidates[e] = test->candidates[count];
            test->slopes[e] = test->slopes[count];
            test->gaps[e] = test->gaps[count];
        }
        *flip_count += tie_count;
    }
    return -1;
}

static void perturb_costs(sc_simplex *simplex) {
    for (int j = 0; j < simplex->program->variables; j++)
        simplex->reduced[j] += simplex->move[j] * cost_perturbation(simplex, j);
    simplex->shifted = 1;
}

/* Puts rho times `sign` in the place of the rows' duals. */
static void store_farkas_ray(sc_simplex *simplex, double sign) {
    const sc_program *lp = simplex->program;
    double *by_row = simplex->reduced + lp->variables - lp->rows;
    for (int i = 0; i < lp->rows; i++) by_row[i] = sign * simplex->rho.value[simplex->factor->position_of[i]];
}

/* Pivots until every row is met. On NO_PIVOT, the duals in `reduced` should prove infeasibility. */
static ending run_dual(sc_simplex *simplex) {
    const sc_program *lp = simplex->program;
    int stalled = 0; /* degenerate pivots in a row */
    while (simplex->pivots < pivot_limit(lp)) {
        const int32_t merit = sc_vector.largest(simplex->merit, sc_padded(lp->rows));
        if (!merit && (!simplex->separate || simplex->shifted)) return DONE;
        if (updates_are_full(simplex)) {
            if (!reinvert(simplex)) return GAVE_UP;
            continue;
        }
        if (!merit) {
            if (!simplex->separate(simplex->owner)) return DONE;
            continue;
        }

        const int position = merit & simplex->position_mask;
        const double value = simplex->value[position];
        const int to_upper = value > simplex->upper[position];
        const double sign = to_upper ? 1 : -1;
        const double violation = to_upper ? value - simplex->upper[position] : simplex->lower[position] - value;
        compute_row(simplex, position);

        int flip_count;
        const int entering = dual_ratio_test(simplex, sign, violation, &flip_count);
        if (entering < 0) {
            discard_row(simplex);
            if (violation <= SC_ACCEPTED_VIOLATION * simplex->primal_tolerance) {
                /* The check allows this much, so the bound gives way. */
                (to_upper ? simplex->upper : simplex->lower)[position] = value;
                simplex->merit[position] = 0;
                continue;
            }
            store_farkas_ray(simplex, sign);
            return NO_PIVOT;
        }
        compute_column(simplex, entering);
        if (!pivot_is_sound(simplex, position, entering)) {
            if (!reject_pivot(simplex)) return GAVE_UP;
            continue;
        }

        if (flip_count) flip_bounds(simplex, simplex->ratio.flips, flip_count);
        /* Harris's test may ask for a tiny step backward. Taking none instead shifts the entering variable's cost. */
        const int degenerate = simplex->reduced[entering] * simplex->move[entering] <= 0;
        const double dual_step = degenerate ? 0 : simplex->reduced[entering] / simplex->alpha[entering];
        change_basis(simplex, position, entering, to_upper, dual_step);
        stalled = degenerate ? stalled + 1 : 0;
        if (stalled > SC_STALL_PIVOTS + lp->rows / SC_STALL_ROWS_PER_PIVOT) {
            perturb_costs(simplex);
            stalled = 0;
        }
    }
    return GAVE_UP;
}

/* ---- The primal method ---- */

/* Dantzig's rule: returns the variable with the largest reduced cost of the wrong sign, or -1. */
static int choose_entering(sc_simplex *simplex) {
    int count = list_dual_infeasible(simplex), best = -1;
    double largest = simplex->dual_tolerance;
    for (int e = 0; e < simplex->free_count; e++) {
        const int j = simplex->free_list[e];
        if (simplex->state[j] == SC_FREE) simplex->dual_infeasible[count++] = j;
    }
    for (int e = 0; e < count; e++) {
        const int j = simplex->dual_infeasible[e];
        if (fabs(simplex->reduced[j]) > largest) {
            largest = fabs(simplex->reduced[j]);
            best = j;
        }
    }
    return best;
}

/* How far the value at position k is from the bound that it approaches when it falls at this rate. */
static inline double room_toward(const sc_simplex *simplex, int k, double fall) {
    return sc_max(fall > 0 ? simplex->value[k] - simplex->lower[k] : simplex->upper[k] - simplex->value[k], 0);
}

/* Harris's first pass: the longest step of the entering variable that breaks no bound by more than the tolerance. */
static double longest_step(const sc_simplex *simplex, double direction) {
    const sc_work *column = &simplex->column;
    double step = INFINITY;
    for (int e = 0; e < column->count; e++) {
        const int k = column->index[e];
        const double fall = direction * column->value[k];
        if (fabs(fall) > SC_SMALLEST_ALPHA)
            step = sc_min((room_toward(simplex, k, fall) + simplex->primal_tolerance) / fabs(fall), step);
    }
    return step;
}

/* Harris's second pass: of the positions that reach a bound within `step`, the one with the largest pivot, or -1. */
static int choose_leaving(const sc_simplex *simplex, double direction, double step) {
    const sc_work *column = &simplex->column;
    double largest = SC_SMALLEST_ALPHA;
    int best = -1;
    for (int e = 0; e < column->count; e++) {
        const int k = column->index[e];
        const double fall = direction * column->value[k];
        if (fabs(fall) > largest && room_toward(simplex, k, fall) <= step * fabs(fall)) {
            largest = fabs(fall);
            best = k;
        }
    }
    return best;
}

static void store_unbounded_ray(sc_simplex *simplex, int entering, double direction) {
    const sc_program *lp = simplex->program;
    memset(simplex->ray, 0, (size_t)lp->width * sizeof *simplex->ray);
    simplex->ray[entering] = direction;
    for (int k = 0; k < lp->rows; k++) simplex->ray[simplex->basic[k]] = -direction * simplex->column.value[k];
}

/* Pivots from a feasible basis until it is optimal. On NO_PIVOT, `ray` should prove unboundedness. */
static ending run_primal(sc_simplex *simplex) {
    const sc_program *lp = simplex->program;
    while (simplex->pivots + simplex->flipped < SC_PRIMAL_LIMIT_FACTOR * pivot_limit(lp)) {
        const int entering = choose_entering(simplex);
        if (entering < 0) return DONE;
        if (updates_are_full(simplex) && !reinvert(simplex)) return GAVE_UP;
        const double direction = simplex->reduced[entering] < 0 ? 1 : -1;
        compute_column(simplex, entering);

        const double step = longest_step(simplex, direction), range = lp->upper[entering] - lp->lower[entering];
        if (range <= step) {
            if (range == INFINITY) {
                store_unbounded_ray(simplex, entering, direction);
                return NO_PIVOT;
            }
            flip_bounds(simplex, &entering, 1);
            continue;
        }
        const int position = choose_leaving(simplex, direction, step);
        if (position < 0) return GAVE_UP;
        compute_row(simplex, position);
        if (pivot_is_sound(simplex, position, entering)) {
            const int to_upper = direction * simplex->column.value[position] < 0;
            change_basis(simplex, position, entering, to_upper, simplex->reduced[entering] / simplex->alpha[entering]);
        } else if (!reject_pivot(simplex)) {
            return GAVE_UP;
        }
    }
    return GAVE_UP;
}

/* ---- A whole solve ---- */

static int certify_optimal(sc_simplex *simplex) {
    return sc_certify_optimal(simplex->program, simplex->x, simplex->reduced, &simplex->objective, &simplex->check);
}

/* Makes a step of iterative refinement, from the residual that a failed check has left. */
static void refine(sc_simplex *simplex) {
    const sc_program *lp = simplex->program;
    const double *residual = simplex->check.residual;
    sc_work *correction = &simplex->column;
    const double size = sc_vector.norm(residual, sc_padded(lp->rows));
    if (!(size > 0)) return;
    sc_work_clear(correction, lp->rows);
    for (int i = 0; i < lp->rows; i++) {
        const int k = simplex->factor->position_of[i];
        correction->value[k] = residual[i] / size;
        sc_set(correction->pattern, k);
    }
    sc_solve(simplex->factor, &simplex->updates, correction); /* FTRAN */
    for (int k = 0; k < lp->rows; k++) {
        simplex->value[k] -= size * correction->value[k];
        simplex->x[simplex->basic[k]] = simplex->value[k];
    }
}

sc_status sc_simplex_solve(sc_simplex *simplex, const double *reduced) {
    const sc_program *lp = simplex->program;
    simplex->pivots = simplex->flipped = simplex->shifted = 0;
    for (int attempt = 0; attempt < SC_ATTEMPTS; attempt++) {
        if (attempt && (*simplex->stop || !sc_simplex_refactor(simplex, &simplex->own))) break;
        if (reduced && !attempt) {
            if (reduced != simplex->reduced) memcpy(simplex->reduced, reduced, (size_t)lp->width * sizeof *reduced);
            simplex->dual_tolerance = sc_dual_allowance(lp, 0) / SC_DUAL_TOLERANCE_DIVISOR;
        } else {
            make_dual_feasible(simplex);
        }
        list_free(simplex);
        compute_values(simplex);

        const ending dual = run_dual(simplex);
        if (dual == GAVE_UP) break;
        if (dual == NO_PIVOT) {
            if (sc_certify_infeasible(lp, simplex->reduced, &simplex->objective)) return SC_INFEASIBLE;
            if (simplex->updates.count) continue; /* a fresh factorization may give a better ray */
            break;
        }

        ending primal = DONE;
        if (simplex->shifted) {
            compute_duals(simplex);
            primal = run_primal(simplex);
            if (primal == GAVE_UP) break;
        }

        for (int k = 0; k < lp->rows; k++) simplex->x[simplex->basic[k]] = simplex->value[k];
        if (primal == DONE) {
            if (certify_optimal(simplex)) return SC_OPTIMAL;
            refine(simplex);
            if (certify_optimal(simplex)) return SC_OPTIMAL;
        } else if (sc_certify_unbounded(lp, simplex->x, simplex->ray, &simplex->check)) {
            simplex->objective = -INFINITY;
            return SC_UNBOUNDED;
        }
    }
    return SC_UNDECIDED;
}
