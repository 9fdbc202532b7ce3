#include "lane.h"

#include "branch.h"
#include "pool.h"

#define FACTOR_COST 3.0 /* about how many pivots a factorization and fresh duals are worth */
#define PROBE_EVERY 16  /* how often the start that seems slower gets another chance */
#define FEWEST_NODES 200
#define MOST_NODES 2000

struct sc_lane {
    const sc_stage *stage;
    double *numbers; /* the stage's, for the outcome being solved */
    sc_program program;
    sc_simplex simplex;
    sc_pool pool;
    sc_brancher *brancher;
    int patience; /* nodes for the next search: fewer while searches fail */
    long long version, now;
    int last;                   /* the basis that settled the last outcome by its table, or -1 */
    int repeats;                /* from 0 to 7: how often lately that was the same as the one before */
    double credit;              /* the pool takes a new basis when this reaches 1 */
    double pool_work, own_work; /* running means of the pivots that each kind of start has needed */
};

sc_lane *sc_lane_new(const sc_stage *g, int pool_capacity, size_t pool_budget) {
    sc_lane *lane = calloc(1, sizeof *lane);
    if (!lane) return NULL;
    lane->stage = g, lane->version = g->version - 1, lane->patience = MOST_NODES;
    double *numbers = lane->numbers = malloc(sc_stage_numbers(g) * sizeof *numbers);
    if (numbers) {
        const double *entries = numbers + sc_stage_offset_place(g) + 1;
        memcpy(numbers, g->base, sc_stage_numbers(g) * sizeof *numbers);
        lane->program = (sc_program){
            .rows = g->rows, .variables = g->variables, .width = g->width, .fixed = g->fixed,
            .dense_row = g->dense_row, .dense = g->dense,
            .columns = {g->column_start, g->column_index, entries},
            .by_row = {g->row_start, g->row_index, entries + g->column_start[g->variables]},
            .lower = numbers, .upper = numbers + g->width, .cost = numbers + 2 * (size_t)g->width,
        };
        if (sc_simplex_init(&lane->simplex, &lane->program, &g->stop) &&
            (!g->integers || (lane->brancher = sc_brancher_new(g, g->width))) &&
            sc_pool_init(&lane->pool, g, pool_capacity, pool_budget))
            return lane;
    }
    sc_lane_free(lane);
    return NULL;
}

void sc_lane_free(sc_lane *lane) {
    if (!lane) return;
    sc_pool_release(&lane->pool);
    sc_brancher_free(lane->brancher);
    sc_simplex_release(&lane->simplex);
    free(lane->numbers), free(lane);
}

static void catch_up(sc_lane *lane) {
    const sc_stage *g = lane->stage;
    if (lane->version == g->version) return;
    lane->version = g->version;
    lane->program.primal_unit = g->primal_unit, lane->program.dual_unit = g->dual_unit;
    lane->last = -1, lane->credit = 4;
    memcpy(lane->numbers, g->base, 2 * (size_t)g->width * sizeof *lane->numbers);
    sc_pool_rescore(&lane->pool);
}

static void realize(sc_lane *lane, const double *outcome) {
    const sc_stage *g = lane->stage;
    for (int t = 0; t < g->targets; t++) lane->numbers[g->target[t]] = sc_stage_target(g, t, outcome);
}

static sc_status solve_restored(sc_lane *lane, const int8_t *states, const float *weights) {
    lane->simplex.pivots = 0;
    return sc_simplex_restore(&lane->simplex, states, weights) ? sc_simplex_solve(&lane->simplex, NULL) : SC_UNDECIDED;
}

static sc_status solve_pooled(sc_lane *lane, int k) {
    const sc_stage *g = lane->stage;
    sc_simplex *s = &lane->simplex;
    sc_basis *b = &lane->pool.bases[k];
    b->used = lane->now;
    sc_simplex_adopt(s, &b->factor, b->state, b->weight);
    if (!g->shares_factors && !sc_simplex_refactor(s, &s->own)) return solve_restored(lane, NULL, NULL);
    return sc_simplex_solve(s, g->shares_duals ? b->reduced : NULL);
}

static int report(const sc_stage *g, const double *reduced, sc_chunk *chunk) {
    const double *duals = reduced + g->variables - g->rows;
    double *out = chunk->duals + (size_t)chunk->dual_rows * g->reported;
    for (int i = 0; i < g->reported; i++) out[i] = duals[g->reported_row[i]] * g->reported_scale[i];
    return chunk->dual_rows++;
}

static void settle_by_table(sc_lane *lane, int k, const double *outcome, sc_chunk *chunk, int at) {
    sc_basis *b = &lane->pool.bases[k];
    double value = b->value[0];
    for (int c = 0; c < b->dimension; c++) value += b->value[c + 1] * outcome[c];
    chunk->values[at] = value, chunk->statuses[at] = SC_OPTIMAL;
    if (chunk->duals) {
        if (b->reported_at < 0) b->reported_at = report(lane->stage, b->reduced, chunk);
        chunk->choice[at] = b->reported_at;
    }
    lane->repeats += k == lane->last ? lane->repeats < 7 : -(lane->repeats > 0);
    lane->last = k, b->used = lane->now;
    lane->credit += lane->credit < 16 ? 0.25 : 0;
    lane->pool_work *= 0.875;
    if (lane->pool_work < 1e-9) lane->pool_work = 0;
}

/* What the pool gains from an optimal solve that started from its basis k, or from elsewhere if k is -1. */
static void learn(sc_lane *lane, int k, const double *outcome) {
    sc_simplex *s = &lane->simplex;
    sc_pool *pool = &lane->pool;
    if (k >= 0 && !s->pivots && !s->flipped) {
        sc_basis *b = &pool->bases[k];
        lane->credit += lane->credit < 16 ? 0.25 : 0;
        /* A table costs about a third of a solve for each component, so a basis has to earn it. */
        if (++b->hits == 1 + b->dimension / 3 && !memcmp(b->state, s->state, (size_t)b->width))
            sc_pool_tabulate(pool, k, s);
    } else {
        /* A new basis costs a factorization and helps less the more there are, unless bases are being reused.
         * One that was far from the pool helps most. */
        lane->credit += sc_pool_is_full(pool) ? 1.0 / 64 : 2.0 / (2 + pool->count);
        if (lane->credit >= 1 && (k < 0 || s->pivots + 2 >= lane->pool_work)) {
            lane->credit -= 1;
            sc_pool_add(pool, s, outcome, lane->now);
        }
    }
}

static sc_status resolve(void *owner, int tighter) {
    sc_simplex *s = &((sc_lane *)owner)->simplex;
    return sc_simplex_solve(s, tighter ? s->reduced : NULL);
}

static sc_status branch(sc_lane *lane, sc_counts *counts) {
    double *numbers = lane->numbers;
    sc_search search = {&lane->simplex, numbers, numbers + lane->stage->width, resolve, lane, lane->patience};
    const sc_status status = sc_branch(lane->brancher, &search);
    const int next = status == SC_UNDECIDED ? lane->patience / 2 : lane->patience * 2;
    counts->branches += lane->patience - search.nodes;
    lane->patience = next < FEWEST_NODES ? FEWEST_NODES : next > MOST_NODES ? MOST_NODES : next;
    return status;
}

static void solve_one(sc_lane *lane, sc_chunk *chunk, int at, sc_counts *counts) {
    const sc_stage *g = lane->stage;
    sc_simplex *s = &lane->simplex;
    const double *outcome = chunk->outcomes + (size_t)at * g->dimension;
    int8_t *states = chunk->remembered ? chunk->states + (size_t)at * g->variables : NULL;
    float *weights = states ? chunk->weights + (size_t)at * g->rows : NULL;
    const int worth_remembering = states && lane->pool_work > FACTOR_COST / 2;
    const int probing = ++lane->now % PROBE_EVERY == 0 && lane->pool_work < 8 * lane->own_work;
    const int own = worth_remembering && chunk->remembered[at] && (lane->own_work <= lane->pool_work) != probing;

    int k = -1, fits = 0;
    if (!own && lane->pool.count) {
        fits = lane->repeats >= 5 && lane->last >= 0 && sc_pool_fits(&lane->pool, lane->last, outcome);
        k = fits ? lane->last : sc_pool_choose(&lane->pool, outcome, &fits);
    }
    if (fits && !g->integers && !g->shown) {
        settle_by_table(lane, k, outcome, chunk, at);
        counts->bunched++;
        return;
    }

    realize(lane, outcome);
    sc_status status =
        k >= 0 ? solve_pooled(lane, k) : solve_restored(lane, own ? states : NULL, own ? weights : NULL);
    if (own)
        lane->own_work += (s->pivots + FACTOR_COST - lane->own_work) / 8;
    else
        lane->pool_work += (s->pivots + (g->shares_factors ? 0 : FACTOR_COST) - lane->pool_work) / 8;
    counts->pivots += s->pivots;
    chunk->statuses[at] = (int8_t)status;
    if (status == SC_UNDECIDED) {
        if (own) chunk->remembered[at] = 0;
        return;
    }
    if (states && lane->pool_work > FACTOR_COST / 2 && (!own || s->pivots || s->flipped)) {
        sc_simplex_save(s, states, weights);
        chunk->remembered[at] = 1;
    }
    /* Adding to the pool may overwrite the solution. */
    const int learns = status == SC_OPTIMAL && (!own || lane->now % PROBE_EVERY == PROBE_EVERY - 1);
    if (g->integers && status != SC_INFEASIBLE) {
        if (learns) learn(lane, k, outcome), status = sc_simplex_solve(s, NULL);
        chunk->statuses[at] = (int8_t)(status = status == SC_OPTIMAL ? branch(lane, counts) : SC_UNDECIDED);
        if (status == SC_UNDECIDED) return;
    }
    counts->resolved++;
    chunk->values[at] = s->objective + (status == SC_OPTIMAL ? lane->numbers[sc_stage_offset_place(g)] : 0);
    if (chunk->duals) chunk->choice[at] = report(g, s->reduced, chunk);
    for (int c = 0; c < g->shown; c++)
        chunk->solutions[(size_t)at * g->shown + c] = s->x[g->shown_column[c]] * g->shown_scale[c];
    if (learns && !g->integers) learn(lane, k, outcome);
}

void sc_lane_solve(sc_lane *lane, sc_chunk *chunk, sc_counts *counts) {
    catch_up(lane);
    chunk->dual_rows = 0;
    for (int k = 0; k < lane->pool.count; k++) lane->pool.bases[k].reported_at = -1;
    memset(chunk->statuses, SC_UNDECIDED, (size_t)chunk->count);
    for (int at = 0; at < chunk->count && !lane->stage->stop; at++) solve_one(lane, chunk, at, counts);
}

void sc_lane_study(sc_lane *lane, const double *outcomes, int count) {
    catch_up(lane);
    for (int at = 0, fits; at < count && !sc_pool_is_full(&lane->pool) && !lane->stage->stop; at++) {
        const double *outcome = outcomes + (size_t)at * lane->stage->dimension;
        const int k = lane->pool.count ? sc_pool_choose(&lane->pool, outcome, &fits) : -1;
        realize(lane, outcome);
        if ((k < 0 ? solve_restored(lane, NULL, NULL) : solve_pooled(lane, k)) != SC_OPTIMAL) continue;
        if (k < 0 || lane->simplex.pivots || lane->simplex.flipped)
            sc_pool_add(&lane->pool, &lane->simplex, outcome, ++lane->now);
    }
}

void sc_lane_borrow(sc_lane *lane, const sc_lane *lender) {
    catch_up(lane);
    sc_pool_borrow(&lane->pool, &lender->pool);
    if (lender->version != lane->version) sc_pool_rescore(&lane->pool);
}
