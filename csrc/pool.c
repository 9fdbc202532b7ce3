#include "pool.h"

#include "certify.h"

#define LARGEST_TABLE 65536 /* numbers; past this a zero-pivot solve is about as quick */

static int can_tabulate(const sc_stage *g) {
    return g->shares_duals && (size_t)(g->dimension + 1) * g->rows <= LARGEST_TABLE;
}

static void pool_layout(void *owner, sc_arena *arena) {
    sc_pool *pool = owner;
    const sc_stage *g = pool->stage;
    const size_t conditions = 2 * (size_t)g->rows + g->targets + 8;
    SC_TAKE(arena, pool->bases, pool->capacity);
    SC_TAKE(arena, pool->score_table, (size_t)pool->stride * (g->dimension + 1));
    SC_TAKE(arena, pool->scores, pool->stride);
    SC_TAKE(arena, pool->values, g->dimension + 1);
    SC_TAKE(arena, pool->violations, conditions);
    SC_TAKE(arena, pool->bounds, 2 * (size_t)g->width);
    SC_TAKE(arena, pool->solutions, can_tabulate(g) ? conditions * (g->dimension + 1) : 0);
}

static void basis_layout(void *owner, sc_arena *arena) {
    sc_basis *b = owner;
    SC_TAKE(arena, b->state, b->width);
    SC_TAKE(arena, b->reduced, b->width);
    SC_TAKE(arena, b->weight, b->rows);
}

static size_t basis_bytes(const sc_basis *b) {
    const size_t own = 9 * (size_t)b->width + 8 * (size_t)b->rows + sc_factor_bytes(&b->factor);
    return (b->block ? own : 0) + 8 * (size_t)b->table_room;
}

static void release_basis(sc_basis *b) {
    if (b->block) sc_factor_release(&b->factor);
    free(b->block), free(b->table);
}

int sc_pool_init(sc_pool *pool, const sc_stage *g, int capacity, size_t budget) {
    /* A stride that is a power of two would send every row of the score table to the same cache sets. */
    *pool = (sc_pool){.stage = g, .capacity = capacity, .stride = sc_padded(capacity) | 8, .budget = budget};
    if (!(pool->block = sc_carve(pool_layout, pool))) return 0;
    for (int k = 0; k < pool->stride; k++) pool->score_table[k] = -INFINITY;
    return 1;
}

void sc_pool_release(sc_pool *pool) {
    for (int k = 0; k < pool->count; k++) release_basis(&pool->bases[k]);
    free(pool->block);
}

void sc_pool_borrow(sc_pool *pool, const sc_pool *lender) {
    pool->count = lender->count < pool->capacity ? lender->count : pool->capacity;
    for (int k = 0; k < pool->count; k++) {
        sc_basis *b = &pool->bases[k];
        *b = lender->bases[k];
        b->block = NULL, b->table = NULL, b->table_room = b->table_rows = b->hits = 0, b->used = 0;
        for (size_t c = 0; c <= (size_t)b->dimension; c++)
            pool->score_table[c * pool->stride + k] = lender->score_table[c * lender->stride + k];
    }
}

int sc_pool_is_full(const sc_pool *pool) { return pool->count == pool->capacity || pool->bytes > pool->budget; }

/* The dual objective: each nonbasic variable's reduced cost times its bound. `whole` includes the gradient. */
static void score_by_duals(sc_pool *pool, int k, int whole) {
    const sc_stage *g = pool->stage;
    const sc_basis *b = &pool->bases[k];
    double *score = pool->score_table + k, *x = pool->bounds;
    sc_vector.place(b->state, g->base, g->base + g->width, g->width, x, x + g->width);
    score[0] = sc_dot(b->reduced, x, g->variables);
    if (!whole) return;
    for (int c = 1; c <= g->dimension; c++) score[(size_t)c * pool->stride] = 0;
    for (int t = 0; t < g->targets && g->target[t] < 2 * g->width; t++) {
        const int upper = g->target[t] >= g->width, j = g->target[t] - upper * g->width;
        if (upper ? b->state[j] != SC_UPPER : b->state[j] != SC_LOWER && b->state[j] != SC_FIXED) continue;
        for (int e = g->term_start[t]; e < g->term_start[t + 1]; e++)
            score[(size_t)(g->component[e] + 1) * pool->stride] += b->reduced[j] * g->weight[e];
    }
}

/* Minus half the squared distance to `outcome`, less the part that all bases share. */
static void score_by_distance(sc_pool *pool, int k, const double *outcome) {
    const sc_stage *g = pool->stage;
    double *score = pool->score_table + k;
    score[0] = 0;
    for (int c = 0; c < g->dimension; c++) {
        const double deviation = outcome[c] - g->center[c], slope = deviation * g->precision[c];
        score[(size_t)(c + 1) * pool->stride] = slope;
        score[0] -= slope * (g->center[c] + deviation / 2);
    }
}

void sc_pool_rescore(sc_pool *pool) {
    for (int k = 0; k < pool->count; k++) {
        pool->bases[k].table_rows = pool->bases[k].hits = 0;
        if (pool->stage->shares_duals) score_by_duals(pool, k, pool->stage->weights_move);
    }
}

int sc_pool_add(sc_pool *pool, sc_simplex *s, const double *outcome, long long now) {
    const sc_stage *g = pool->stage;
    int k = pool->count;
    if (sc_pool_is_full(pool)) {
        k = 0;
        for (int other = 1; other < pool->count; other++) k = pool->bases[other].used < pool->bases[k].used ? other : k;
    }
    /* Factorize apart from the pool, so that a failure leaves it whole; then trade factors with the slot. */
    if (!sc_simplex_refactor(s, &s->own)) return -1;
    sc_basis *b = &pool->bases[k];
    const size_t before = basis_bytes(b);
    if (!b->block) {
        sc_basis fresh = {.rows = g->rows, .width = g->width, .dimension = g->dimension};
        if (!(fresh.block = sc_carve(basis_layout, &fresh))) return -1;
        fresh.table = b->table, fresh.table_room = b->table_room;
        *b = fresh;
    }
    pool->count += k == pool->count;
    pool->bytes -= before;
    const sc_factor spare = b->factor;
    b->factor = s->own, s->own = spare, s->factor = &b->factor;
    memcpy(b->state, s->state, (size_t)g->width);
    memcpy(b->reduced, s->reduced, (size_t)g->width * sizeof *b->reduced);
    memcpy(b->weight, s->weight, (size_t)g->rows * sizeof *b->weight);
    b->table_rows = b->hits = 0, b->reported_at = -1, b->used = now;
    pool->bytes += basis_bytes(b);
    if (g->shares_duals)
        score_by_duals(pool, k, 1);
    else
        score_by_distance(pool, k, outcome);
    return k;
}

/* The bounds' rate of change with component c. */
static void differentiate(const sc_stage *g, int c, double *bounds, double *offset) {
    memset(bounds, 0, 2 * (size_t)g->width * sizeof *bounds);
    *offset = 0;
    for (int t = 0; t < g->targets; t++)
        for (int e = g->term_start[t]; e < g->term_start[t + 1]; e++)
            if (g->component[e] == c) *(g->target[t] < 2 * g->width ? bounds + g->target[t] : offset) += g->weight[e];
}

/* The violation of each condition for feasibility, given bounds and the basic solution x for them. */
static int list_violations(const sc_stage *g, const sc_basis *b, const double *bounds, const double *x, double *out) {
    const double *lower = bounds, *upper = bounds + g->width;
    int count = 0;
    for (int k = 0; k < g->rows; k++) {
        const int j = b->factor.basic[k];
        if (g->base[j] > -INFINITY) out[count++] = lower[j] - x[j];
        if (g->base[g->width + j] < INFINITY) out[count++] = x[j] - upper[j];
    }
    for (int t = 0; t < g->targets && g->target[t] < 2 * g->width; t++) {
        const int j = g->target[t] % g->width;
        if (b->state[j] != SC_BASIC && !g->fixed[j] && isfinite(g->base[j] - g->base[g->width + j]))
            out[count++] = lower[j] - upper[j];
    }
    return count;
}

void sc_pool_tabulate(sc_pool *pool, int k, sc_simplex *s) {
    const sc_stage *g = pool->stage;
    sc_basis *b = &pool->bases[k];
    const int terms = g->dimension + 1, stride = 2 * g->rows + g->targets + 8;
    int conditions = 0, kept = 0;
    if (!can_tabulate(g) || pool->bytes > 2 * pool->budget) return;

    /* The solution is affine in the outcome. Checking its constant and each slope checks it for every outcome. */
    for (int c = 0; c < terms; c++) {
        const double *bounds = c ? pool->bounds : g->base;
        double offset = g->base[sc_stage_offset_place(g)], *value = pool->values + c;
        if (c) differentiate(g, c - 1, pool->bounds, &offset);
        sc_simplex_basic_solution(s, bounds, bounds + g->width);
        const double tolerance = 1e-13 * sc_vector.norm(s->x, g->width);
        if (!sc_certify_equations(s->program, s->x, tolerance, value, s->residual, s->candidates)) return;
        *value += offset;
        conditions = list_violations(g, b, bounds, s->x, pool->solutions + (size_t)c * stride);
    }
    /* Keep the conditions that the outcome can break. */
    for (int i = 0; i < conditions; i++) {
        int live = !((pool->solutions[i] -= s->primal_tolerance) <= 0);
        for (int c = 1; c < terms; c++) live |= pool->solutions[(size_t)c * stride + i] != 0;
        for (int c = 0; c < terms && live; c++)
            pool->solutions[(size_t)c * stride + kept] = pool->solutions[(size_t)c * stride + i];
        kept += live;
    }
    const int rows = sc_padded(kept + !kept), room = (rows + 1) * terms;
    if (room > b->table_room) {
        double *table = realloc(b->table, (size_t)room * sizeof *table);
        if (!table) return;
        pool->bytes += (size_t)(room - b->table_room) * sizeof *table;
        b->table = table, b->table_room = room;
    }
    b->value = memcpy(b->table + rows * terms, pool->values, (size_t)terms * sizeof *b->value);
    memset(b->table, 0, (size_t)rows * terms * sizeof *b->table);
    for (int c = 0; c < terms; c++)
        memcpy(b->table + (size_t)c * rows, pool->solutions + (size_t)c * stride, (size_t)kept * sizeof *b->table);
    b->table_rows = rows;
}

int sc_pool_choose(sc_pool *pool, const double *outcome, int *fits) {
    const sc_stage *g = pool->stage;
    const int count = sc_padded(pool->count);
    const double best = sc_vector.affine(pool->score_table, pool->stride, outcome, g->dimension, count, pool->scores);
    const double tie = best - 1e-11 * (fabs(best) + g->dual_unit * g->primal_unit);
    int chosen = -1;
    for (int first = 0; first < pool->count; first += 64) {
        const uint64_t ties = sc_vector.at_least(pool->scores + first, tie, count - first < 64 ? count - first : 64);
        SC_EACH_BIT(i, &ties, 1) {
            const int k = first + i;
            if (k >= pool->count) break;
            if ((*fits = sc_pool_fits(pool, k, outcome))) return k;
            /* A basis without a table may yet be optimal; among the rest, take the freshest. */
            const sc_basis *b = &pool->bases[k], *rival = &pool->bases[chosen < 0 ? k : chosen];
            if (!b->table_rows != !rival->table_rows ? !b->table_rows : b->used >= rival->used) chosen = k;
        }
    }
    *fits = 0;
    return chosen < 0 ? 0 : chosen;
}
